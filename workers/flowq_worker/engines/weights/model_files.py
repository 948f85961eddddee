"""Which of a model's files one load reads: one variant of each component's weights, and all that describes them."""

import json
import math
import re
import struct
from collections.abc import Collection, Iterable
from pathlib import Path, PurePosixPath
from typing import Any

from flowq.nodes.generation.paths import WEIGHT_FILES
from flowq_worker.engines.environment import allows_pickle

INDEX, CONFIG = "model_index.json", "config.json"
NEVER_LOADED = (
    ".md",
    ".png",
    ".jpg",
    ".jpeg",
    ".webp",
    ".gif",
    ".pyc",
    ".onnx",
    ".onnx_data",
    ".pb",
    ".msgpack",
    ".h5",
)

_WEIGHTS = re.compile(
    r"(?:diffusion_pytorch_model|pytorch_model|model)(?:-\d+-of-\d+)?(?:\.(\w+))?(?:-\d+-of-\d+)?\.\w+"
)
_VARIANTS = {"float16": "fp16", "bfloat16": "bf16"}
_STORED_AS = {"float16": "F16", "bfloat16": "BF16", "float32": "F32"}
_LONGEST_HEADER = 100 << 20


def files_in(folder: Path) -> list[str]:
    """Named as the hub names a repository's."""
    found = (file for pattern in ("*", "*/*", "*/*/*") for file in folder.glob(pattern))
    return [file.relative_to(folder).as_posix() for file in found if file.is_file()]


def files_to_load(files: Iterable[str], folders: Collection[str], dtype: str) -> tuple[list[str], str | None]:
    """Of the components in these folders ("" is the top one), and the variant that those files are.

    That is the one stored in this dtype, or else the plain one, or else any in half precision.
    """
    described: list[str] = []
    stored: dict[str, dict[str | None, list[str]]] = {}
    for file in sorted(files, key=lambda file: not file.endswith(".safetensors")):
        path = PurePosixPath(file)
        if (folder := path.parts[0] if path.parts[1:] else "") not in folders or path.suffix in NEVER_LOADED:
            continue
        if path.suffix not in WEIGHT_FILES:
            described.append(file)
        elif (named := _WEIGHTS.fullmatch(path.name)) and (path.suffix == ".safetensors" or allows_pickle()):
            shards = stored.setdefault(folder, {}).setdefault(named[1], [])
            if not shards or shards[0].endswith(path.suffix):
                shards.append(file)

    def is_whole(variant: str | None) -> bool:
        parts = stored.values()
        return any(variant in part for part in parts) and all(variant in part or None in part for part in parts)

    variant = next(filter(is_whole, (_VARIANTS.get(dtype), None, *_VARIANTS.values())), None)
    return described + [file for part in stored.values() for file in part.get(variant, part.get(None, []))], variant


def tensors_in(file: Path) -> dict[str, Any]:
    """The header of a safetensors file. Empty if it cannot be read, which its load will explain."""
    try:
        with file.open("rb") as content:
            [length] = struct.unpack("<Q", content.read(8))
            header = json.loads(content.read(min(length, _LONGEST_HEADER)))
        return {name: entry for name, entry in header.items() if isinstance(entry, dict) and "shape" in entry}
    except (OSError, ValueError, AttributeError, struct.error):
        return {}


def bytes_to_convert(files: Iterable[Path], dtype: str) -> int:
    """Weights that are stored in the dtype are mapped from their file. The rest take this much of the host's memory."""
    entries = (entry for file in files if file.suffix == ".safetensors" for entry in tensors_in(file).values())
    others = (
        each for each in entries if each.get("dtype") in _STORED_AS.values() and each["dtype"] != _STORED_AS[dtype]
    )
    return sum(int(math.prod(entry["shape"])) for entry in others) * (4 if dtype == "float32" else 2)
