"""The filter that every route about a job's images takes."""

from typing import Annotated

from fastapi import Depends, Query
from pydantic import BaseModel, ConfigDict, Field

from flowq.protocol.review import ImageFilter

_SEARCH = "Text that the prompt contains, in any case."
_WHERE = "NAME=VALUE, or with !=, <, <=, >, >= or ~ (contains). Several = of one name mean any of the values."
_MARK = "picked, rejected or none. Several mean any of them."
_NUMBERS = "Assets' numbers, as in 1-40,77."


async def _of_query(
    search: Annotated[str, Query(description=_SEARCH)] = "",
    where: Annotated[list[str] | None, Query(description=_WHERE)] = None,
    mark: Annotated[list[str] | None, Query(description=_MARK)] = None,
    numbers: Annotated[str, Query(description=_NUMBERS)] = "",
) -> ImageFilter:
    return ImageFilter.of(search, where, mark, numbers)


Filter = Annotated[ImageFilter, Depends(_of_query)]


class FilterBody(BaseModel):
    """With nothing set, it means every image."""

    model_config = ConfigDict(extra="forbid")

    search: str = Field("", description=_SEARCH)
    where: list[str] | str = Field([], description=_WHERE)
    mark: list[str] | str = Field([], description=_MARK)
    numbers: str = Field("", description=_NUMBERS)

    def read(self) -> ImageFilter:
        return ImageFilter.of(self.search, self.where, self.mark, self.numbers)
