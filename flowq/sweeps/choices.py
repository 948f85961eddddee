"""What the user asked of `flowq generate`, as typed."""

from dataclasses import dataclass, field
from pathlib import Path

from flowq.tables.records import Options


@dataclass(frozen=True, slots=True, kw_only=True)
class Choices:
    table: Path | None = None
    table_name: str = ""
    """What messages call the table, where that is not its path."""
    reading: Options = field(default_factory=Options)
    remake: Path | None = None
    """An image whose record stands in for the table and for the settings that are not given."""
    models: tuple[str, ...] = ()
    settings: dict[str, str] = field(default_factory=dict)
    """By the name of the setting."""
    random_seed: bool = False
    seeds: int = 1
    sweeps: tuple[str, ...] = ()
    template: str = ""
    styles: Path | None = None
    style_names: tuple[str, ...] = ()
    format: str = ""
    dtype: str = ""
    sheet: bool = False
