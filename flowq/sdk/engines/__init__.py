"""What an image engine is written against.

Start with `plugin.EnginePlugin`, which every process uses to recognise and check a model. On a slot it loads an
`interface.Engine`, which turns `ImageRequest`s into pictures. An engine that sends its work to a server also has the
types in `servers`.
"""
