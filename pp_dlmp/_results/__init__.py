"""From a confirmed clearing to price parts, settlement, result tables and MarketResult."""
