"""The curves that inverters follow."""
