"""Going through a cleared day as it really happens."""
