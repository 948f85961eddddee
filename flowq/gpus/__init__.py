"""This host's NVIDIA cards, and whether its torch can use them. A worker, the embedded farm and `doctor` all ask."""
