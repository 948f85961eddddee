"""Which of a filter's images go into a folder or an archive, and what that is called."""

from collections.abc import Iterable, Iterator

from flowq.protocol.assets import AssetRecord
from flowq.protocol.review import ImageFilter


def is_left_out(only: ImageFilter, asset: AssetRecord) -> bool:
    """Though it has passed the filter. A rejected image must be asked for by its mark or its number."""
    return asset.get("mark") == "rejected" and not ("rejected" in only.mark or only.numbers)


def selected(assets: Iterable[AssetRecord], only: ImageFilter) -> Iterator[AssetRecord]:
    return (asset for asset in assets if not is_left_out(only, asset))


def selection_name(whole: str, only: ImageFilter) -> str:
    """`whole` is the name for all of the job."""
    if not only:
        return whole
    is_one_mark = only == ImageFilter(mark=only.mark[:1]) and only.mark != ("none",)
    return f"{whole}-{only.mark[0] if is_one_mark else 'selection'}"
