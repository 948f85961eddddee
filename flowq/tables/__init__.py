"""Reads prompt tables as people save them. `flowq.tables.table.Table` is the door."""
