"""Contact sheets. `layout` has the nodes, and `rendering` draws a page on a worker."""
