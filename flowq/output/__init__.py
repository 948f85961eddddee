"""What a job's output folder holds, apart from any disk: `flowq.client.folder` writes it. Start at `listing.Listing`.

`names` gives an asset its file, `patterns` and `collisions` are `--name`, and `paths` makes any name safe. `manifest`
has the lines of both manifests. `layouts` says what each layout adds, `dataset` makes the typed records of two of them,
and `shards` packs samples into tar and Parquet files. `selection` applies a filter, and `archive` streams the same
files as a zip, through `zipping`. `scratch` gives temporary SQLite tables, to these and to other packages.
"""
