"""The nodes that generate images, and those that turn a prompt table into their inputs.

They choose and check settings, and write the metadata. The engines that draw are in `flowq_worker.engines`.
"""
