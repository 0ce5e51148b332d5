"""A cleared market as one HTML page."""
