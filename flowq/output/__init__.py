"""What a job's output folder holds, apart from any disk: `flowq.client.folder` writes it.

`patterns` and `collisions` are `--name`.
"""
