"""From a prompt table to a generator's inputs: Rows reads it, and Request settles each image's settings.

At submission, `rows` stores with each row what takes a pass over the table to know: its `files`, its place among
`equal_rows`, and its number of images. `preparing` is that pass. While the job runs, `request` follows a `recipe`,
which needs nothing but one row and the job's seed. `sheet_cells` places each image on a contact sheet.
"""

from flowq.nodes.generation.tables.request import REQUEST
from flowq.nodes.generation.tables.rows import ROWS

__all__ = ["REQUEST", "ROWS"]
