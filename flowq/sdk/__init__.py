"""What a node is written against: the decorators, the context, images and files, and the registry of node types.

Start with `decorators`. A decorator wraps a function in a `definition.Definition`, which derives its descriptor from
the signature, and puts it in the `registry`. `packs` imports the files that do so. `calling` calls a node on plain
data, with `conversion` on either side. The process that runs it, a slot or the coordinator, supplies the `interfaces`
through which its `context` reaches blobs, models and channels. `media` has `Image` and `File`.
"""
