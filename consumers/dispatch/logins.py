"""Which login holds which of a program's targets, as the VTN has it."""

import logging
import time
from typing import Any

from crb.pipeline.transport.openadr.connection import Connection
from crb.pipeline.transport.openadr.errors import VtnError
from crb.pipeline.transport.openadr.listing import Listing
from crb.pipeline.transport.openadr.objects import Ven, read_object

_logger = logging.getLogger(__name__)


class Logins:
    """The program's targets that each login holds, read from the VTN a page at a time.

    A large fleet has thousands of pages, so the last list stays in use until the next is whole.
    """

    def __init__(self, vtn: Connection, prefix: str) -> None:
        self.targets: dict[str, frozenset[str]] | None = None  # By client id.
        self.took_s = 0.0
        self._vtn, self._prefix = vtn, prefix
        self._listing: Listing | None = None
        self._found: dict[str, frozenset[str]] = {}

    def read_page(self) -> bool:
        """Read the next page of VENs, and return whether it was the last."""
        if self._listing is None:
            self._listing, self._found, self.took_s = Listing(self._vtn, "vens"), {}, 0.0
        listing, began_s = self._listing, time.monotonic()
        for item in listing.next_page():
            # Other programs' VENs are not crb's to find fault with.
            if self._prefix in str(item.get("targets")):
                self._take(item)
        self.took_s += time.monotonic() - began_s
        if listing.done:
            self.targets, self._listing = self._found, None
        return listing.done

    def _take(self, item: dict[str, Any]) -> None:
        try:
            ven = read_object(Ven, item)
        except VtnError as error:
            _logger.warning("VEN %s is passed over: %s", item["id"], error)
            return
        own = frozenset(each for each in ven.targets if each.startswith(self._prefix))
        self._found[ven.client_id] = own | self._found.get(ven.client_id, own)
