"""The drawing behind the `procedural` model: a canvas, palettes, and a function for each style."""
