"""Submits jobs, follows them and writes their output folders."""
