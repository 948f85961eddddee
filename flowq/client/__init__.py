"""The submitter's side of a job: sending it, following it, and writing its output folder."""
