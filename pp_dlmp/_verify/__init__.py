"""The proof that a dispatch is physical: pandapower's power flow of every step."""
