"""The `procedural` model. `engine` chooses a style and a palette from the prompt, and `art` paints them."""
