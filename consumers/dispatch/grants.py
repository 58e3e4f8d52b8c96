"""Makes the program on a VTN, and gives each user's target to their login."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from crb.consumers.dispatch.targets import PREFIX_ATTRIBUTE, Targets, granted_program
from crb.pipeline.tables import columns
from crb.pipeline.tables.columns import Column
from crb.pipeline.tables.frames import TableSource
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.table import read_table
from crb.pipeline.transport.openadr.connection import Connection
from crb.pipeline.transport.openadr.listing import Listing, find_program
from crb.pipeline.transport.openadr.objects import Ven, read_object
from crb.pipeline.transport.openadr.retries import patiently
from crb.schemas.errors import InputError

_CLIENT_ID = Column("client_id", "text", may_be_empty=True, synonyms=("login",))
_MOST_ID_LENGTH = 128


def read_logins(source: TableSource, options: ReadOptions) -> dict[str, str | None]:
    """Each user's login. An empty cell stands for none."""
    table = read_table(source, (columns.USER_ID, _CLIENT_ID), options)
    logins: dict[str, str | None] = {}
    for row, (user_id, login) in enumerate(table.frame.select("user_id", "client_id").rows()):
        if login and len(login) > _MOST_ID_LENGTH:
            raise InputError(f"{table.where(row)}: client_id is over {_MOST_ID_LENGTH} characters")
        if logins.setdefault(user_id, login) != login:
            raise InputError(f"{table.where(row)}: user {user_id!r} already has another login")
    table.require_rows()
    return logins


def grant(
    vtn: Connection,
    name: str,
    targets: Targets,
    logins: Mapping[str, str | None],
    on_write: Callable[[], None] = lambda: None,
) -> int:
    """Give each user's target to their login, and return how many VENs were changed.

    The program is created on the VTN if it is missing. Users who are not named, and targets of
    other programs, stay as they are.
    """
    patiently(partial(_create_program, vtn, name, targets), "create the program")
    holders = {targets.user(user_id): login for user_id, login in logins.items()}
    wanted = defaultdict[str | None, list[str]](list)
    for target, login in holders.items():
        wanted[login].append(target)
    vens, listing = [], Listing(vtn, "vens")
    while not listing.done:
        vens += [read_object(Ven, item) for item in patiently(listing.next_page, "list the VENs")]

    writes: list[Callable[[], Any]] = []
    for ven in vens:
        kept = [each for each in ven.targets if holders.get(each, ven.client_id) == ven.client_id]
        held = list(dict.fromkeys(kept + wanted.pop(ven.client_id, [])))
        if {*held} != {*ven.targets}:
            body = _ven(ven.client_id, ven.ven_name, held) | {"attributes": ven.attributes}
            writes.append(partial(vtn.call, "PUT", f"vens/{ven.id}", body=body))
    writes += [_creation(vtn, login, held) for login, held in wanted.items() if login]
    for write in writes:
        patiently(write, "grant a target")
        on_write()
    return len(writes)


def _create_program(vtn: Connection, name: str, targets: Targets) -> None:
    if find_program(vtn, name) is None:
        attributes = [{"type": PREFIX_ATTRIBUTE, "values": [targets.prefix]}]
        vtn.call("POST", "programs", body={"programName": name, "attributes": attributes})
    granted_program(vtn, name, targets)


def _ven(login: str, name: str, held: list[str]) -> dict[str, Any]:
    return {"objectType": "BL_VEN_REQUEST", "clientID": login, "venName": name, "targets": held}


def _creation(vtn: Connection, login: str, held: list[str]) -> Callable[[], None]:
    """Return a function that creates a login's VEN, and is safe to retry after a lost reply."""
    tried = False

    def create() -> None:
        nonlocal tried
        found = Listing(vtn, "vens", venName=login).whole() if tried else ()
        if not any(item.get("clientID") == login for item in found):  # Only the reply was lost.
            tried = True
            vtn.call("POST", "vens", body=_ven(login, login, held))

    return create
