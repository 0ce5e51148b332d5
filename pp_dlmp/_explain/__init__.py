"""Why each price is what it is, and who pays whom."""
