"""Puts what a farm answers into words and tables: a job's progress, failures, usage and so on. Nothing here acts."""
