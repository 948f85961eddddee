"""Reads a diffusers model into the host's memory. Start at `pipelines`, which loads some `components` separately."""
