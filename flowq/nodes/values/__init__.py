"""The nodes that give a workflow its values: `constants`, parameters (`inputs`) and `lists`.

They run in the coordinator. A constant or an input only returns its value: its annotation does the checking.
"""
