"""The weights of a model, a LoRA or a processor, on a slot's host. Nothing here imports torch.

`locations` turns a name into a folder or a hub repository, `fingerprints` identifies what is there, and `downloads`
fetches the files that `model_files` selects.
"""
