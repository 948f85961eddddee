"""What is known of diffusers' pipelines without importing torch, so that a submitter and a slot decide alike.

`configs` reads a model's small files and `signatures` its pipeline's arguments. `families` is the table of what
neither tells. From these, `calls` decides how to call the pipeline, and `review` says so before a job starts.
"""
