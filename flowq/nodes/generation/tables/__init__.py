"""From a prompt table to a generator's inputs: Rows reads it, and Request settles each image's settings.

At submission, `rows` stores with each row what takes a pass over the table to know: its `files`, its place among
`equal_rows`, and its number of images. While the job runs, `recipe` needs nothing but one row and the job's seed.
"""

from flowq.nodes.generation.tables.request import REQUEST
from flowq.nodes.generation.tables.rows import ROWS

__all__ = ["REQUEST", "ROWS"]
