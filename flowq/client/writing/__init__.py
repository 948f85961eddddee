"""Writes an output folder that its user may be working in too. Start at `sync.Sync`.

`record` is what flowq has written there, and `adoption` rebuilds that for a folder that has none. `kinds` makes the
files of a `flowq.output.listing.Listing`, with `copying` for images. `disk` has the careful operations on paths.
`report` and `space` word what the user is told, and `marker` says whose folder it is.
"""
