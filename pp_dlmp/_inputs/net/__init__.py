"""What the package keeps in a pandapower net, and how it is written and read."""
