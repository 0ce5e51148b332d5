"""Readers of users' CSV and Excel files: bytes -> rows -> table -> prices, profiles or a fleet."""
