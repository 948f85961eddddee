"""Rows in nested data, for the readers of JSON, YAML, TOML and Parquet.

`shapes` finds the rows in a document, and `objects` makes a record of each, with the settings in and around it.
`json_values` streams a JSON array or JSON Lines, `json_document` parses one large object, and `spool` keeps a
document's long lists in a temporary file.
"""
