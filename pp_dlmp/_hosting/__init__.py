"""Hosting capacity: the largest new plant or load that the grid can take at each bus."""
