"""Finding, comparing and marking a job's images.

An asset never changes once it is committed, except that it may be retired. So `index` keeps each full block of assets
in SQL as one compressed column for each field, built by whoever reads first and never by the coordinator. A `snapshot`
reads the few columns that a question needs, and answers it in Python. The answer is thus the same on every database,
and no query planner has a say in how long it takes.
"""
