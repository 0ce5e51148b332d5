"""From a net's tables to checked arrays: the grid in per unit, fixed demand and participants."""
