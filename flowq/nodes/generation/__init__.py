"""The nodes that generate images, and those that turn a prompt table into their inputs.

Start at `generators`, which has TextToImage and ImageToImage. `settings` checks their inputs, `engines` chooses the
engine for a model, and `saving` turns its pictures into files. `pipelines` and `comfyui` have what every process knows
about those two engines, whose drawing is in `flowq_worker.engines`. `tables` and `choices` make the generators' inputs.
"""
