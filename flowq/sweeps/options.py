"""What the user asked of `flowq generate`, as typed."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from flowq.sweeps.paths import ANYWHERE, Paths
from flowq.tables.source import TableOptions


@dataclass(frozen=True, slots=True, kw_only=True)
class SweepOptions:
    """The flags of `flowq generate` that go into its workflow, before any is checked."""

    paths: Paths = ANYWHERE
    """What cells, records and the names of models may lead to. The paths in these options have passed it."""
    table: Path | None = None
    """A file or a folder. Without it or `remake`, the rows are `reading.prompts`."""
    piped: bool = False
    """The table is a temporary copy of a stream."""
    prompts_title: str = "--prompt"
    """What messages call `reading.prompts`, when they are all the rows."""
    reading: TableOptions = field(default_factory=TableOptions)
    remake: Path | tuple[Path, ...] = ()
    """Images, or folders of them, whose records stand in for the table and for the settings that are not given."""
    models: tuple[str, ...] = ()
    settings: dict[str, str] = field(default_factory=dict)
    """By the name of the setting."""
    engine_inputs: tuple[str, ...] = ()
    """Each as NAME=VALUE."""
    random_seed: bool = False
    seeds: int = 1
    seed_mode: Literal["shared", "per-row"] = "shared"
    sweeps: tuple[str, ...] = ()
    template: str = ""
    styles: Path | None = None
    style_names: tuple[str, ...] = ()
    lora_dir: Path | None = None
    wildcards: Path | None = None
    expand: Literal["random", "all"] | None = None
    """Left out, it is random."""
    format: str = ""
    dtype: str = ""
    loading: dict[str, object] = field(default_factory=dict)
    """The generator's other inputs that decide how its model is loaded."""
    sheet: bool = False
    name: str = ""
    timeout: float | None = None
    batch: int | None = None

    @property
    def remade(self) -> tuple[Path, ...]:
        return (self.remake,) if isinstance(self.remake, Path) else self.remake
