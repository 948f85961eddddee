"""Workflows: their file format, their builder, and the analysis that turns one into a plan."""
