"""The commands, each a function whose parameters are its flags and whose docstring is its help.

`flowq.cli.app` lists them. Every start imports all of these modules, so they import the rest of flowq only inside
their functions. After you change a help text, run `make docs`.
"""
