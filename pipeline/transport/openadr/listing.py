"""A VTN's lists, a page at a time."""

from collections.abc import Callable, Iterator
from typing import Any

from crb.pipeline.transport.openadr.connection import Connection
from crb.pipeline.transport.openadr.errors import ReplyTooLarge, VtnError
from crb.pipeline.transport.openadr.objects import Stored, VtnProgram, read_object

PAGE = 50

# New objects push those that were seen onto later pages, but not for this long.
_MOST_STALE_PAGES = 20


class Listing:
    """After a failure it goes on from the same page. Each object comes once, with a sound id."""

    def __init__(self, vtn: Connection, path: str, **query: Any) -> None:
        self.done = False
        self._vtn, self._path, self._query = vtn, path, query
        self._skip, self._limit, self._stale_pages = 0, PAGE, 0
        self._seen: set[str] = set()

    def next_page(self) -> list[dict[str, Any]]:
        page = self._fetch()
        if not isinstance(page, list):
            raise VtnError(f"GET /{self._path}: the reply is not a list")
        by_id = {read_object(Stored, item).id: item for item in page}
        new = [item for key, item in by_id.items() if key not in self._seen]
        self._stale_pages = 0 if new else self._stale_pages + 1
        if page and self._stale_pages > _MOST_STALE_PAGES:
            raise VtnError(f"GET /{self._path}: the VTN sends the same objects whatever `skip` is")
        self._seen.update(by_id)
        self._skip += len(page)
        self.done = not page  # A short page is no end: a server may have a lower limit.
        return new

    def whole(self, between_pages: Callable[[], None] = lambda: None) -> Iterator[dict[str, Any]]:
        while not self.done:
            yield from self.next_page()
            between_pages()

    def _fetch(self) -> Any:
        try:
            paging = {"skip": self._skip, "limit": self._limit}
            return self._vtn.call("GET", self._path, self._query | paging)
        except ReplyTooLarge:
            if self._limit == 1:
                raise
            self._limit = max(self._limit // 4, 1)
            return self._fetch()


def find_program(vtn: Connection, name: str, **query: Any) -> VtnProgram | None:
    for item in Listing(vtn, "programs", **query).whole():
        if item.get("programName") == name:
            return read_object(VtnProgram, item)
    return None
