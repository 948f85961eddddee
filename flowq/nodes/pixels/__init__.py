"""The nodes that load, change and save images."""
