"""What the user asked of `flowq generate`, as typed."""

from dataclasses import dataclass, field
from pathlib import Path

from flowq.tables.source import TableOptions


@dataclass(frozen=True, slots=True, kw_only=True)
class SweepOptions:
    """The flags of `flowq generate` that decide which images are made, before any is checked."""

    table: Path | None = None
    piped: bool = False
    """The table is a temporary copy of a stream."""
    reading: TableOptions = field(default_factory=TableOptions)
    remake: Path | None = None
    """An image whose record stands in for the table and for the settings that are not given."""
    models: tuple[str, ...] = ()
    settings: dict[str, str] = field(default_factory=dict)
    """By the name of the setting."""
    engine_inputs: tuple[str, ...] = ()
    """Each as NAME=VALUE."""
    random_seed: bool = False
    seeds: int = 1
    sweeps: tuple[str, ...] = ()
    template: str = ""
    styles: Path | None = None
    style_names: tuple[str, ...] = ()
    lora_dir: Path | None = None
    format: str = ""
    dtype: str = ""
    loading: dict[str, object] = field(default_factory=dict)
    """The generator's other inputs that decide how its model is loaded."""
    sheet: bool = False

    @property
    def origin(self) -> Path:
        """What messages call the source of the prompts."""
        path = self.remake or self.table or Path()
        return Path(path.name) if self.piped else path
