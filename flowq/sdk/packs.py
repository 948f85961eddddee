"""Imports the packs that define nodes, by file or by module name, and imports one again after an edit."""

import hashlib
import importlib
import importlib.machinery
import importlib.metadata
import importlib.util
import os
import sys
import traceback
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import CodeType, ModuleType

from flowq.protocol.errors import FlowqError, describe
from flowq.sdk import sources
from flowq.sdk.engines import plugin
from flowq.sdk.registry import added_definitions

ENTRY_POINT = "flowq.nodes"

packs_loading: list[str] = []
"""The packs whose import is under way."""


def is_file(pack: str) -> bool:
    """Whether the pack is named by its path, and not as a module."""
    return pack.endswith(".py") or os.sep in pack


def load_packs(packs: Iterable[str] = ()) -> None:
    """Import the installed engines and packs, the built-in pack among them, and then each named file or module."""
    entries = importlib.metadata.entry_points()
    plugin.load_plugins(entries.select(group=plugin.ENTRY_POINT))
    installed = sorted({entry.module for entry in entries.select(group=ENTRY_POINT)})
    for pack in ("flowq.nodes", *installed, *packs):
        packs_loading.append(pack)
        try:
            _import_file(Path(pack)) if is_file(pack) else _import_module(pack)
        except FlowqError:
            raise
        except (Exception, SystemExit) as error:
            raise FlowqError(
                f"The node pack {pack} could not be loaded{_where_raised(error)}: {describe(error)}"
            ) from error
        finally:
            packs_loading.pop()


class _Loader(importlib.machinery.SourceFileLoader):
    """Never reads a .pyc file, which passes for current after an edit of the same length within the same second."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(sources.content_of(Path(self.path).resolve()), self.path)


class _KeptFinder:
    """Imports a module from `sources.kept`, where that has its file."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None = None, target: object = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name.rpartition(".")[2] not in {
            each.parent.name if each.stem == "__init__" else each.stem for each in sources.kept
        }:
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        if not (spec and spec.origin and Path(spec.origin).resolve() in sources.kept):
            return None
        spec.loader = _Loader(name, spec.origin)
        return spec


def keep_sources(contents: Mapping[Path, bytes]) -> None:
    """Import these in place of the files, whatever has become of those."""
    sources.kept.update(contents)
    sys.meta_path.insert(0, _KeptFinder)


def _where_raised(error: BaseException) -> str:
    steps = [step for step in traceback.extract_tb(error.__traceback__) if "importlib" not in step.filename]
    last = steps[-1]
    return "" if last.filename == __file__ else f" ({Path(last.filename).name}, line {last.lineno})"


def _modules_by_file() -> dict[str, ModuleType]:
    return {getattr(module, "__dict__", {}).get("__file__") or "": module for module in list(sys.modules.values())}


def _reload_if_edited(pack: ModuleType) -> None:
    """For a program that names a pack again. The edited files that its nodes use come first."""
    own = (each for each in added_definitions() if each.function.__module__ == pack.__name__)
    if sources.kept or pack.__name__ == "__main__" or not any(each.is_edited for each in own):
        return
    modules, folder = _modules_by_file(), Path(str(pack.__file__)).resolve().parent
    edited = [file for file, content in sources.loaded.items() if file.is_file() and file.read_bytes() != content]
    used = [modules[str(file)] for file in reversed(edited) if file.is_relative_to(folder) and str(file) in modules]
    for module in (*(each for each in used if each is not pack and each.__name__ != "__main__"), pack):
        _Loader(module.__name__, str(module.__file__)).exec_module(module)


def _import_module(name: str) -> None:
    if name not in sys.modules and (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    _reload_if_edited(sys.modules[name]) if name in sys.modules else importlib.import_module(name)


def _import_in_package(path: Path) -> bool:
    """A package's module is imported under its full name, without which its relative imports would fail."""
    root = next(folder for folder in path.parents if not (folder / "__init__.py").exists())
    parts = path.relative_to(root).with_suffix("").parts
    if str(root) not in sys.path:
        sys.path.append(str(root))
    found = importlib.util.find_spec(parts[0]) if all(part.isidentifier() for part in parts) else None
    if not (found and found.origin and Path(found.origin).resolve().parent == root / parts[0]):
        return False
    importlib.import_module(".".join(parts).removesuffix(".__init__"))
    return True


def _import_file(path: Path) -> None:
    if not path.is_file():
        raise FlowqError(f"The node pack {path} does not exist. Give --nodes a Python file or a module name.")
    path = path.resolve()
    if module := _modules_by_file().get(str(path)):
        _reload_if_edited(module)
        return
    if (path.parent / "__init__.py").exists() and _import_in_package(path):
        return
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    # Under its own name where that is free, so that its neighbours and its subprocesses can import it.
    name = path.stem
    free = name.isidentifier() and name not in sys.modules and (found := importlib.util.find_spec(name))
    if not (free and found and found.origin == str(path)):
        name = f"flowq_pack_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    spec = importlib.util.spec_from_file_location(name, path, loader=_Loader(name, str(path)))
    if spec is None or spec.loader is None or path.suffix != ".py":
        raise FlowqError(f"The node pack {path} is not a Python file. Give --nodes a .py file or a module name.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
