"""A secret, from a variable or from the file that its `_FILE` twin names."""

from pathlib import Path

from pydantic import SecretStr

from crb.schemas.errors import InputError


def read_secret(variable: str, given: SecretStr | None, path: Path | None) -> str | None:
    if path is None:
        return given.get_secret_value() if given else None
    if given is not None:
        raise InputError(f"set {variable} or {variable}_FILE, not both")
    # The path is not repeated, since a password is easily put in the wrong variable.
    try:
        return path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"cannot read {variable}_FILE: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{variable}_FILE must name a file of UTF-8 text") from None
