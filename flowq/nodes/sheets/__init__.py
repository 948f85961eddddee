"""Contact sheets.

`layout` has the two nodes, and sorts images into pages. `rendering` draws one page on a worker, with the labels that
`fonts` wraps and writes.
"""
