"""Grids whose open points the market chooses."""
