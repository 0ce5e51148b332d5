"""The balanced grid: DistFlow on runpp's electrical model."""
