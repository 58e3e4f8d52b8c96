"""The names under which users and events stand on a VTN. They are stored there, so never change.

A user's target is a keyed hash, since user ids are easy to guess. An event's marker is a target
that no VEN holds: it finds the event's parts again, and keeps a part with no users from having no
targets, which would show it to everyone.
"""

import hashlib
import hmac

from crb.pipeline.transport.openadr.connection import Connection
from crb.pipeline.transport.openadr.listing import find_program
from crb.pipeline.transport.openadr.objects import VtnProgram
from crb.pipeline.transport.openadr.settings import VtnSettings
from crb.schemas.errors import InputError

PREFIX_ATTRIBUTE = "CRB_TARGET_PREFIX"

_VERSION = "crb1"
_LEAST_KEY_LENGTH = 16


class Targets:
    def __init__(self, key: str, program_name: str) -> None:
        own_key = hmac.digest(key.encode(errors="surrogateescape"), program_name.encode(), "sha256")
        # Keyed BLAKE2 is a MAC too, and several times quicker than HMAC on short ids.
        self._mac = hashlib.blake2b(key=own_key, digest_size=12)
        self._program_name = program_name
        self.prefix = f"{_VERSION}-{self._digest('')[:6]}-"  # No user's id is empty.

    @classmethod
    def of(cls, settings: VtnSettings, program_name: str) -> "Targets":
        key = settings.required("target_key")
        if len(key) < _LEAST_KEY_LENGTH:
            raise InputError(
                f"{settings.variable('target_key')} needs at least {_LEAST_KEY_LENGTH} characters; "
                "make one with `openssl rand -hex 32`"
            )
        return cls(key, program_name)

    def user(self, user_id: str) -> str:
        return self.prefix + self._digest(user_id)

    def marker(self, event_id: str) -> str:
        digest = hashlib.sha256(f"{self._program_name}\n{event_id}".encode()).hexdigest()
        return f"{_VERSION}-event-{digest[:32]}"

    def _digest(self, text: str) -> str:
        mac = self._mac.copy()
        mac.update(text.encode())
        return mac.hexdigest()


def granted_program(vtn: Connection, name: str, targets: Targets) -> VtnProgram:
    """Return the program on the VTN, after checking that it was made with this target key.

    With another key, events would silently reach nobody.
    """
    program = find_program(vtn, name)
    if program is None:
        raise InputError(f"the VTN has no program {name!r}; run `crb grant` first")
    prefixes = [each.values for each in program.attributes if each.type == PREFIX_ATTRIBUTE]
    if prefixes != [[targets.prefix]]:
        key, other = (vtn.settings.variable(field) for field in ("target_key", "program"))
        raise InputError(
            f"the VTN's program {name!r} was not made by `crb grant` with this {key} and this "
            f"program file. Use the key that it was made with, or name a new program in {other}"
        )
    return program
