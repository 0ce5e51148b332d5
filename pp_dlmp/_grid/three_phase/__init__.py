"""The unbalanced grid: runpp_3ph's three sequence networks, joined by the loads."""
