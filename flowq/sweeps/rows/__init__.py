"""Where a sweep's rows come from. Each source is a `sources.RowSource`.

`sources.TableRows` serves a table, a folder and `--prompt`, and `from_images.ImageRows` serves `--from`. For a manifest
that is given as a table, `manifests` finds the ComfyUI workflow that drew its lines.
"""
