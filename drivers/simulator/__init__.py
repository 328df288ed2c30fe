"""A simulated site with known truth, and instruments that measure it."""
