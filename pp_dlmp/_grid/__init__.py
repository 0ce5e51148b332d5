"""The grid behind one interface: its equations, limits, sensitivities and check by pandapower."""
