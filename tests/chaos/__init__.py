"""A seeded random mix of faults against a whole farm, and an audit of what is left. `make chaos` runs it."""
