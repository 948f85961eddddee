"""Prompts and settings as other image tools write them.

`flag_lines` reads A1111's and kohya's prompt files, and `infotext` the text that A1111 puts in its images. For
`--from`, `image_texts` takes the texts out of an image file, and `image_records` reads each tool's record from them.
"""
