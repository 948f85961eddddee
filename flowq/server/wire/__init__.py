"""What all routes share in how they read requests and write answers. Start at `routing.api_router`.

`encoding` handles JSON and msgpack, `errors` gives every error one form, `models` has the base classes of bodies and
answers, `paging` the cursors, and `filters` the parameters that select images. `known_fields` finds what a misspelt
field may have meant.
"""
