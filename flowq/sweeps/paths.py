"""Which files a sweep may look at. Every path in an option, a cell or a record passes here before it is touched."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.models import respelled
from flowq.nodes.generation.paths import absolute, located
from flowq.pinning.files import LocalFiles, outside
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.models import COMFYUI, PROCEDURAL, model_name
from flowq.protocol.roots import outside_roots


class Paths:
    """The paths that a command may use, which are all that its user may. A server uses `ConfinedPaths`."""

    def files(self) -> LocalFiles:
        return LocalFiles()

    def check(self, path: str) -> None:
        """Raises OutsideRoots for a path that may not be looked at. It starts at the working folder."""

    def find(self, path: Path) -> Path:
        """Where to read a file or a folder."""
        return path

    def weights(self, name: str) -> str:
        """The whole path, if they are here. Any other name is a hub id, or a path that only the workers have."""
        return absolute(name)

    def weights_folder(self, path: Path) -> Path:
        return path

    def model(self, name: str) -> str:
        """A name that its engine may look up."""
        return name

    def recorded_model(self, model: Any) -> Any:
        """The same for what an image's record holds: a name, or a ComfyUI workflow itself."""
        return model


ANYWHERE = Paths()


class ConfinedPaths(Paths):
    """The paths that a request over HTTP may use: those in the farm's roots, and the request's own uploads.

    The uploads are in the working folder. A relative path starts there, and then at each root. Weights must be in a
    root, since no upload reaches the workers as a file.
    """

    def __init__(self, roots: Sequence[Path], files: LocalFiles) -> None:
        """`files` finds the uploads too."""
        self._roots, self._in_roots, self._files = [str(root) for root in roots], LocalFiles(roots=roots), files

    def files(self) -> LocalFiles:
        return self._files

    def check(self, path: str) -> None:
        if not self._files.allows(Path(path).absolute()):
            raise outside(path)

    def find(self, path: Path) -> Path:
        """An upload keeps its relative path, which is what messages and manifests then show."""
        found = self._files.locate(str(path))
        if not (found.is_file() or found.is_dir()):  # Opening a named pipe would wait for ever.
            raise FlowqError(f"{path} is not an ordinary file or a folder. Name one.")
        return path if found == path.absolute() else found

    def weights(self, name: str) -> str:
        found = str(located(name, self._in_roots) or name)
        if fault := outside_roots(found, self._roots, loading=True):
            raise FlowqError(fault + suggestion(name, [PROCEDURAL]))
        return found

    def weights_folder(self, path: Path) -> Path:
        """One that is not here must have its whole path."""
        return path if path.is_absolute() and self._in_roots.allows(path) else self._in_roots.locate(str(path))

    def model(self, name: str) -> str:
        if (engine := engine_of(name := respelled(name))).name == COMFYUI:
            from flowq.nodes.generation.comfyui.files import split_outputs

            file, outputs = split_outputs(name.removeprefix(f"{COMFYUI}:"))
            return f"{COMFYUI}:{self.find(Path(file)).absolute()}{outputs and '#'}{outputs}"
        if (weights := engine.weights(name)) is None:
            return name
        found = self.weights(weights)
        return found if weights == name else name

    def recorded_model(self, model: Any) -> Any:
        if isinstance(model, dict) and model.get("provider") == COMFYUI:
            return model
        return self.model(engine_of(model).weights(model) or model_name(model))
