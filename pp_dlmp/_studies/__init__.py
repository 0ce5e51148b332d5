"""Many clearings at once: tariffs beside DLMP, long horizons, and scenarios."""
