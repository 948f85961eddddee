"""Fits a loaded pipeline into a slot's cards.

`plans` is the arithmetic, `device_memory` measures, and `offloading` moves the weights. Start at `fitting`, which
uses all three, and changes the plan after running out of memory.
"""
