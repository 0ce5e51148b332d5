"""Typed components on Pyomo, and the bridges to the solvers. Nothing here knows of grids."""
