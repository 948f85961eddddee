"""The farm's record in SQL, on SQLite or PostgreSQL. Start with `tables`, and then `rows`.

Most modules are plain functions for one subject. A query takes a connection first, and a change that needs a
transaction of its own takes the `Database`.

    Connections and schema   database, postgresql, statements, tables, schema, migrations
    The leader's commit      leadership (the lease), writing, stale_rows, timeline
    Changing a job           jobs, pushes, reruns, operating, pruning, notifications
    Reusing results          reuse, results_by_inputs, catalog (node types)
    Reading a job            reading, browsing, provenance, calls
    Reviewing images         image_index, marks
    The blob store           binding, references
"""
