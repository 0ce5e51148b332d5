"""How market data is kept in a net's tables, and read from them with checks."""
