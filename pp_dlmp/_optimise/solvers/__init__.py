"""From a Pyomo model to a solution with duals. Nothing here knows about grids or markets."""
