"""What a node is written against: decorators, media, the context and the registry."""
