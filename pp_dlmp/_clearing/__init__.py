"""Ways to clear a market. Each ends in a dispatch that the power flow has confirmed."""
