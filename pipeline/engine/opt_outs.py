"""Finds the users who may have opted out in an enrollment record that cannot be parsed."""

import json
import re
from contextlib import suppress
from typing import Any

from crb.schemas.fields import MAX_ID_LENGTH
from crb.schemas.inputs import Enrollment
from crb.schemas.wrappers import unwrap

_FIELD = r"""["']?%s["']?\s*[:=]\s*(\[[^\]]*|"[^"]*|'[^']*|[\w.-]+)"""
_USER, _ACTION = (re.compile(_FIELD % name, re.IGNORECASE) for name in ("user_?id", "action"))


def possible_opt_outs(record: bytes | None) -> list[str]:
    """Return the users whom a record names, except those whose action is clearly join or update.

    >>> possible_opt_outs(b'{"user_id": ["a", 7, "c"], "action": ["LEAVE", "quit", "Join"]}')
    ['a', '7']
    >>> possible_opt_outs(b"{'user_id': 'a', 'action': 'leave', 'observed_at': '2024-0")
    ['a']
    """
    found = []
    for users, actions in _fields(record or b""):
        users, actions = (each if isinstance(each, list) else [each] for each in (users, actions))
        if len(actions) != len(users):
            actions = ["join" if actions and all(map(_stays, actions)) else None] * len(users)
        for user, action in zip(users, actions, strict=True):
            if type(user) in (str, int) and not _stays(action):
                found.append(str(user))
    return [user for user in found if 0 < len(user) <= MAX_ID_LENGTH and user.isprintable()]


def _stays(action: Any) -> bool:
    return isinstance(action, str) and action.strip().lower() in ("join", "update")


def _fields(record: bytes) -> list[tuple[Any, Any]]:
    """Return the user ids and the actions of each message in the record."""
    with suppress(ValueError, RecursionError):
        value = json.loads(unwrap(record, Enrollment) or b"")
        messages = value if isinstance(value, list) else [value]
        if all(isinstance(each, dict) and "user_id" in each for each in messages):
            return [(each["user_id"], each.get("action")) for each in messages]
    text = record.decode(errors="replace")
    users, actions = (
        [item for value in field.findall(text) for item in _items(value)]
        for field in (_USER, _ACTION)
    )
    return [(users, actions)]


def _items(value: str) -> list[str]:
    if not value.startswith("["):
        return [value.lstrip("\"'")]
    return [item.strip().strip("\"'") for item in value[1:].split(",")]
