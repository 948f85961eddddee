"""This host's NVIDIA cards, and whether its torch can use them. A worker, the embedded farm and `doctor` all ask.

`cards` lists the cards through NVML. `driver` judges whether torch fits them, from what `probe` finds in a process of
its own. `devices` does both for the hardware that `--device` names.
"""
