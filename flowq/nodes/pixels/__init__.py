"""The nodes that load, change and save images with Pillow. All but those in `loading` run on workers.

Start with `conversion`, which decodes and encodes for all of them, and with `geometry` for typical nodes. `fonts`,
`glyphs` and `local_contrast` are helpers, and define no node.
"""
