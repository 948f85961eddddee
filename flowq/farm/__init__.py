"""A farm as its users reach it: jobs go in, and events and results come out. No coordinator need be near."""
