"""A whole farm on this machine."""
