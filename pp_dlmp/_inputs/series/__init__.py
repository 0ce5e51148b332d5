"""The horizon, and the values that change from step to step or from sample to sample."""
