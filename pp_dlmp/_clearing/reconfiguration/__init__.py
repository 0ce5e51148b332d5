"""Choosing the open points of a grid."""
