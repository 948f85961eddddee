"""What a job's output folder holds, apart from any disk: `flowq.client.folder` writes it. Start at `listing.Listing`.

`names` gives an asset its file, and `patterns` and `collisions` are `--name`. `manifest` has the lines of both
manifests. `layouts` says what each layout adds, `dataset` makes the typed records of two of them, and `shards` packs
samples into tar and Parquet files.
"""
