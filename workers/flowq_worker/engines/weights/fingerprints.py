"""What identifies a model's or a LoRA's weights on this host: the content of its files, or its commit on the hub."""

import hashlib
import json
import os
import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from flowq.atomic import replacing
from flowq.nodes.generation.paths import PICKLES
from flowq.protocol.models import Fingerprint
from flowq_worker.engines.weights.locations import Weights
from flowq_worker.engines.weights.model_files import INDEX, NEVER_LOADED

_LARGE = 32 << 20
"""Bytes. The digest of a file from this size up is kept on disk, for the host's other slots and later workers."""
HUB_SECONDS = 10.0
"""How long the hub has to answer, and how long its answer stands."""
_HUB_PAUSE = 120.0
"""How long a hub that has not answered is left alone."""

_digests: dict[tuple[int, ...], str] = {}
_commits: dict[tuple[str, str | None], tuple[float, Fingerprint | None]] = {}


def fingerprint(weights: Weights) -> Fingerprint | None:
    """Of what a load would read now. None for a repository that is neither in this host's cache nor within reach."""
    if weights.local:
        return _of_files(weights)
    if weights.revision and re.fullmatch("[0-9a-f]{40}", weights.revision):
        return Fingerprint(weights.revision, 0.0)
    return _latest_commit(weights) or cached_commit(weights)


class CheckedLoad:
    """Fingerprints weights before and after one load, so that the fingerprint is that of what was really read.

    `wanted` is the digest with which the job began, or empty.
    """

    def __init__(self, weights: Weights, wanted: str) -> None:
        self._before = fingerprint(weights)
        latest = self._before.digest if self._before else ""
        self.expected = latest if weights.local else wanted or latest
        """The digest of what it will load, if that is known."""
        self._is_latest = self.expected == latest
        self.weights = weights if weights.local else replace(weights, commit=self.expected or None)

    def finish(self, commit: str | None = None) -> Fingerprint | None:
        """`commit` is the one that was read, if they are the hub's."""
        weights, before = self.weights, self._before
        if commit:
            if self._is_latest and commit != weights.revision:
                _keep_reference(weights, commit)
            return before if before and before.digest == commit else Fingerprint(commit, time.time())
        if before is None or before.digest != _of_files(weights).digest:
            raise OSError(f"{weights} changed while it was being loaded")
        return before


def files_of(weights: Weights) -> dict[str, Path]:
    """Those that a load may read, by a name that is the same in every copy."""
    if not weights.file:
        return dict(_in_folder(Path(weights.place)))
    beside = (file := Path(weights.place, weights.file)).with_suffix("")
    return {"": file} | (dict(_in_folder(beside)) if (beside / INDEX).is_file() else {})


def _in_folder(folder: Path) -> Iterator[tuple[str, Path]]:
    """A pipeline's index, its code and its components, and not the checkpoints, logs and samples among them."""
    try:
        components = [name for name in json.loads((folder / INDEX).read_bytes()) if str(name).isidentifier()]
        files = [folder / INDEX, *folder.glob("*.py"), *(f for name in components for f in (folder / name).rglob("*"))]
    except (OSError, ValueError, TypeError):
        files = list(folder.glob("*"))
    with_safetensors = {file.parent for file in files if file.suffix == ".safetensors"}
    for file in files:
        name = file.relative_to(folder).as_posix()
        is_spare = file.suffix in NEVER_LOADED or (file.suffix in PICKLES and file.parent in with_safetensors)
        if not is_spare and "/." not in f"/{name}" and file.is_file():
            yield name, file


def _of_files(weights: Weights) -> Fingerprint:
    files = {name: (file, file.stat()) for name, file in sorted(files_of(weights).items())}
    if new := {_identity(status): file for file, status in files.values() if _identity(status) not in _digests}:
        with ThreadPoolExecutor(4) as pool:
            _digests.update(zip(new, pool.map(_digest, new.values(), new), strict=True))
    listing = [(name, _digests[_identity(status)]) for name, (_, status) in files.items()]
    changed = max((status.st_mtime for _, status in files.values()), default=0)
    return Fingerprint(hashlib.sha256(ascii(listing).encode()).hexdigest()[:20], changed)


def _identity(status: os.stat_result) -> tuple[int, ...]:
    """With the time of the last change to the inode, which `cp -p` and `touch` cannot set back."""
    return status.st_size, status.st_dev, status.st_ino, status.st_mtime_ns, status.st_ctime_ns


def _digest(file: Path, identity: tuple[int, ...]) -> str:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 (never raises)
    note = cache / "flowq" / "digests" / hashlib.sha256(ascii([str(file), identity]).encode()).hexdigest()
    if is_large := identity[0] >= _LARGE:
        with suppress(OSError):
            if len(noted := note.read_text()) == 64:
                return noted
    try:
        with file.open("rb") as content:
            digest = hashlib.file_digest(content, "sha256").hexdigest()
    except PermissionError:
        return ""  # If the load needs it, the load says so.
    if is_large:
        with suppress(OSError):
            note.parent.mkdir(parents=True, exist_ok=True)
            with replacing(note, note.with_suffix(f".{os.getpid()}")) as partial:
                partial.write_text(digest)
    return digest


def _latest_commit(weights: Weights) -> Fingerprint | None:
    until, commit = _commits.get(key := (weights.place, weights.revision), (0.0, None))
    if time.monotonic() < until:
        return commit
    try:
        import huggingface_hub

        info = huggingface_hub.model_info(weights.place, revision=weights.revision, timeout=HUB_SECONDS)
        changed = info.last_modified.timestamp() if info.last_modified else time.time()
        commit = Fingerprint(info.sha, changed) if info.sha else None
    except Exception:  # Offline, refused or unreachable: a load would fall back on the cache too.
        commit = None
    _commits[key] = time.monotonic() + (HUB_SECONDS if commit else _HUB_PAUSE), commit
    return commit


def cache_of(repository: str) -> Path:
    from huggingface_hub import constants

    return Path(constants.HF_HUB_CACHE, f"models--{repository.replace('/', '--')}")


def _reference(weights: Weights) -> Path:
    return cache_of(weights.place) / "refs" / (weights.revision or "main")


def cached_commit(weights: Weights) -> Fingerprint | None:
    with suppress(ImportError, OSError):
        return Fingerprint(_reference(weights).read_text().strip(), _reference(weights).stat().st_mtime)
    return None


def _keep_reference(weights: Weights, commit: str) -> None:
    """Files come by their commit. This lets the name that led to it be loaded without the hub."""
    if (cached := cached_commit(weights)) is None or cached.digest != commit:
        with suppress(OSError):  # The cache may be read-only.
            _reference(weights).parent.mkdir(parents=True, exist_ok=True)
            with replacing(_reference(weights), cache_of(weights.place) / f"reference.{os.getpid()}") as partial:
                partial.write_text(commit)
