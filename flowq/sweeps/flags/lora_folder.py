"""Finds the file that a prompt's LoRA tag names, in `--lora-dir` and nowhere else."""

import os
from collections import defaultdict
from functools import cached_property
from pathlib import Path

from flowq.nodes.generation.prompts import LORA_ENDINGS, is_named
from flowq.protocol.errors import FlowqError, suggestion
from flowq.tables.source import quoted


class LoraFolder:
    """The LoRAs of `--lora-dir`. An absolute path that does not exist here is taken to be on the workers."""

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's raises for a user who does not exist)
        self.is_here = os.path.isdir(self.path)  # noqa: PTH112 (pathlib's raises for a name that is too long)
        if not self.is_here and (os.path.lexists(self.path) or not self.path.is_absolute()):
            raise FlowqError(f"--lora-dir {path} is not a folder. Give the one that holds the LoRAs' files.")
        self.path = self.path.absolute()

    @cached_property
    def _by_stem(self) -> dict[str, list[str]]:
        """Paths within the folder."""
        files = defaultdict(list)
        for folder, folders, names in os.walk(self.path):
            names += [name for name in folders if Path(folder, name).is_symlink()]  # Whatever it leads to, `find` says.
            for file in (Path(folder, name) for name in names if name.endswith(LORA_ENDINGS)):
                files[file.stem].append(file.relative_to(self.path).as_posix())
        return files

    def find(self, name: str) -> str:
        """A name is a file's, in any subfolder, or a path within the folder."""
        parts = name.split("/")
        if "\0" in name or {"", ".", ".."} & set(parts):
            raise FlowqError(f"The LoRA {quoted(name)} is not a name within --lora-dir. Write its file's name.")
        has_ending = name.endswith(LORA_ENDINGS)
        if not self.is_here:
            return f"{self.path / name}{'' if has_ending else LORA_ENDINGS[0]}"
        stem = parts[-1].rpartition(".")[0] if has_ending else parts[-1]
        found = sorted(file for file in self._by_stem.get(stem, ()) if is_named(file, name))
        found = [file for file in found if file.count("/") == name.count("/")] or found
        if not found:
            hint = suggestion(stem, self._by_stem) or " Check its name, and --lora-dir."
            raise FlowqError(f"{self.path} has no LoRA {quoted(name)}.{hint}")
        if found[1:]:
            raise FlowqError(f"The LoRA {quoted(name)} may be {found[0]} or {found[1]}. Write one of those in the tag.")
        real = Path(os.path.realpath(file := self.path / found[0]))
        if not (real.is_relative_to(os.path.realpath(self.path)) and real.is_file()):
            raise FlowqError(f"The LoRA {file} is a link to no file in --lora-dir. Copy it there, or use --lora.")
        return str(file)
