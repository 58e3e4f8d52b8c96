"""The requests that a dispatcher would send now. It takes no role, and writes nowhere."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from crb.consumers.dispatch.delivery import find_parts
from crb.consumers.dispatch.orders import Orders
from crb.consumers.dispatch.parts import changes
from crb.consumers.dispatch.targets import Targets, granted_program
from crb.consumers.dispatch.watch import Watch
from crb.pipeline.transport.feed import read_topic
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.openadr.connection import Connection
from crb.pipeline.transport.openadr.retries import patiently
from crb.pipeline.transport.openadr.settings import VtnSettings
from crb.pipeline.transport.topics import topic_name


def planned_requests(
    log: Log, program_name: str, settings: VtnSettings, level: int, now_us: int
) -> Iterator[dict[str, Any]]:
    """Yield the requests that would bring the VTN in line with the live decisions.

    Without a VTN's address it plans for an empty VTN. If there is no target key either, it makes
    one up.
    """
    keyed = settings.url or settings.target_key or settings.target_key_file
    targets = Targets.of(settings, program_name) if keyed else Targets(secrets.token_hex(), "")
    with ExitStack() as stack:
        vtn, program_id = None, "PROGRAM"
        if settings.url:
            vtn = stack.enter_context(closing(Connection(settings)))
            find = partial(granted_program, vtn, settings.program or program_name, targets)
            program_id = patiently(find, "find the program on the VTN").id
        orders = Orders()
        for record in read_topic(log, topic_name(program_name, "decisions")):
            orders.read([record])
            orders.forget(now_us)
        for order in orders.by_event.values():
            watch = Watch(order, targets)
            signal = watch.signal(program_id, level)
            parts = patiently(partial(find_parts, vtn, signal), "list events") if vtn else []
            for part_id, held in changes(
                signal, watch.wanted, parts, max(now_us, order.decided_us)
            ):
                if part_id is None:
                    yield {"method": "POST", "path": "/events", "body": signal.body([])}
                path = f"/events/{part_id or 'NEW'}"
                yield {"method": "PUT", "path": path, "body": signal.body(held)}
