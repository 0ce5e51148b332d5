"""Pyomo components written as NumPy arrays, so that equations read like mathematics."""
