"""A net read into a Market, its Pyomo model, and that model's solution."""
