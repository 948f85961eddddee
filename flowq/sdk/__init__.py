"""What a node is written against: decorators, media, the context and the registry.

A decorator wraps a function in a `definition.Definition`, which derives its descriptor from the signature, and puts it
in the `registry`. `calling` calls it on plain data, in a slot or in the coordinator. Each of those supplies the
`interfaces` through which a node reaches blobs, models and channels.
"""
