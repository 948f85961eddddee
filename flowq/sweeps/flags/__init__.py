"""The flags of `flowq generate`, apart from any row. Start at `settings.Flags`.

`axes` reads `--sweep` and `template` reads `--template`. `catalog` looks up models, LoRAs and styles by name, and
`lora_folder` and `wildcards` what a prompt names in `--lora-dir` and `--wildcards`.
"""
