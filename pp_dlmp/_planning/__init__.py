"""Choosing what to build, together with the dispatch of weighted days."""
