"""The grid's own data: its checks, limits, phases, taps and switches."""
