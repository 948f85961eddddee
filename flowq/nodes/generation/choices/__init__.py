"""Choices and wildcards in prompts, as Dynamic Prompts writes them: `{red|blue}` and `__places__`.

`grammar` has the dynamicprompts library parse them, `resolving` puts in the wildcards' lines and the variables, and
`trees` counts the result and writes out one prompt of it. `covering` gives the few prompts that submission checks.

The library's own samplers are not used: they cannot count or give the nth prompt, they leave a missing wildcard in the
prompt, and their draws may change with Python's version.
"""
