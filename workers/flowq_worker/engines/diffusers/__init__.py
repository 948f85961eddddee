"""The diffusers engine. Of its modules, only `entry` and `memory.plans` can be imported without torch.

Start at `engine`, which calls a pipeline as `flowq.nodes.generation.pipelines` decides. `loaded_pipeline` holds that
pipeline and its LoRAs. `loading` reads it into the host's memory, and `memory` places it on the cards.
"""
