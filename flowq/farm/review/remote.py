"""Reviewing a job through its farm's HTTP API."""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import islice
from typing import Any, cast

from flowq.farm.remote.session import SLOW_TIMEOUT, HttpSession, job_path
from flowq.farm.review.interface import Found, no_such_image
from flowq.protocol.assets import ListedAsset
from flowq.protocol.errors import FlowqError
from flowq.protocol.review import ImageFilter, ImageName, Mark, SeenImage
from flowq.protocol.review_views import FieldValues, Grid, GridRequest, JobFields, MarkChange, MarkCounts

_PAGE = 1000
_LONGEST_QUERY = 20_000
"""Bytes before they are escaped, which may triple them."""


def _checked(query: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in query.items() if value not in (None, "", ())}
    text = "".join(str(each) for value in given.values() for each in (value if isinstance(value, tuple) else [value]))
    try:
        size = len(text.encode())
    except UnicodeEncodeError:
        raise FlowqError("The filter has bytes that are not UTF-8 text. Leave them out.") from None
    if size > _LONGEST_QUERY:
        raise FlowqError(f"The filter is longer than {_LONGEST_QUERY:,} bytes, which no address can be. Shorten it.")
    return given


class RemoteReview:
    """The `Review` of a process that has only FLOWQ_URL and a token."""

    def __init__(self, session: HttpSession) -> None:
        self._session = session

    def _get(self, path: str, **query: Any) -> Any:
        """The first question about a large job waits for its index."""
        session, given = self._session, _checked(query)
        return session.retrying(lambda: session.send("GET", path, params=given, timeout=SLOW_TIMEOUT))

    def _first_page(self, **query: Any) -> Any:
        if "total" not in (page := self._get("/api/assets", **query)):  # It has passed over the filter.
            raise FlowqError(f"The farm at {self._session.display_url} is too old to search images. Upgrade it.")
        return page

    def _change(self, path: str, **body: object) -> MarkChange:
        """With an id, so that a request whose answer is lost can be sent again."""
        body["request_id"] = secrets.token_hex(8)
        return cast(MarkChange, self._session.post(path, body, timeout=SLOW_TIMEOUT))

    def images(
        self,
        job_id: str,
        only: ImageFilter,
        sort: str = "",
        show: Sequence[str] = (),
        offset: int = 0,
        limit: int | None = None,
    ) -> Found:
        job_path(job_id)
        query: dict[str, object] = {
            "job_id": job_id,
            "sort": sort,
            "order": None if sort else "key",
            "show": tuple(show),
        }
        query |= {**only.parameters(), "limit": _PAGE if limit is None else max(min(limit, _PAGE), 1)}
        first = self._first_page(**query, offset=offset)

        def images() -> Iterator[ListedAsset]:
            yield from (page := first)["items"]
            while page["next"]:
                yield from (page := self._get("/api/assets", **query, cursor=page["next"], offset=0))["items"]

        return Found(first["total"], islice(images(), limit))

    def number_of(self, job_id: str, image: str) -> int:
        job_path(job_id)
        if not image:
            raise no_such_image(job_id, image)
        return int(self._first_page(job_id=job_id, image=image, limit=1)["items"][0]["number"])

    def fields(self, job_id: str) -> JobFields:
        return cast(JobFields, self._get(job_path(job_id, "/fields")))

    def values(
        self, job_id: str, field: str, only: ImageFilter, contains: str = "", offset: int = 0, limit: int = 100
    ) -> FieldValues:
        query = {"field": field, "contains": contains, "offset": offset, "limit": limit, **only.parameters()}
        return cast(FieldValues, self._get(job_path(job_id, "/values"), **query))

    def grid(self, job_id: str, only: ImageFilter, request: GridRequest) -> Grid[ListedAsset]:
        return cast(Grid[ListedAsset], self._get(job_path(job_id, "/grid"), **asdict(request), **only.parameters()))

    def marks(self, job_id: str) -> MarkCounts:
        return cast(MarkCounts, self._get(job_path(job_id, "/marks")))

    def mark(
        self, job_id: str, mark: Mark, images: Sequence[ImageName] = (), only: ImageFilter | None = None
    ) -> MarkChange:
        named = [image._asdict() if isinstance(image, SeenImage) else image for image in images]
        given = None if only is None else only.parameters()
        return self._change(job_path(job_id, "/marks"), mark=mark, images=named, filter=given)

    def undo(self, job_id: str, change: int | None = None) -> MarkChange:
        return self._change(job_path(job_id, "/marks/undo"), **({} if change is None else {"change": change}))
