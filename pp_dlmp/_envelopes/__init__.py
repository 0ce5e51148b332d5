"""Operating envelopes: the import and export limits within which the grid is always safe."""
