"""From a confirmed clearing to result tables and the object that run_market returns."""
