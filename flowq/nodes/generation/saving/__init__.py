"""From what an engine drew to the files that a generator gives.

Start at `outputs`, which builds each file's record. `encoding` writes it into the file, with `png` and `webp`.
"""
