"""The market as a Pyomo model. The equations see prepared arrays, never a pandapower table."""
