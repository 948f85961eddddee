"""The nodes that build prompts and other text.

`strings` has the nodes. `placeholders` is the small template language of Prompt and Template, and `templates` is the
Jinja2 sandbox of FormatText.
"""
