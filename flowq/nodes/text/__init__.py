"""The nodes that build prompts and other text, and the two template languages that they use."""
