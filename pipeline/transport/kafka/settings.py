"""How to reach Kafka: TLS, SASL and the timeout, from CRB_KAFKA_* variables."""

import ssl
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from crb.pipeline.transport.credentials import read_secret
from crb.schemas.errors import InputError

_PREFIX = "CRB_KAFKA_"
_LOGIN = ("sasl_mechanism", "username", "password", "password_file")
_TLS = ("ca_file", "cert_file", "key_file", "key_password", "key_password_file")


class KafkaSettings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, frozen=True)

    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: SecretStr | None = None
    key_password_file: Path | None = None
    timeout_seconds: float = Field(default=10, ge=1, le=300)

    @field_validator("security_protocol", "sasl_mechanism", mode="before")
    @classmethod
    def _in_any_case(cls, name: str | None) -> str | None:
        return name and name.upper()


def load_settings() -> KafkaSettings:
    try:
        return KafkaSettings()
    except ValidationError as error:
        problems = [f"{_variable(str(each['loc'][0]))}: {each['msg']}" for each in error.errors()]
        raise InputError("; ".join(problems)) from None


def security_config(settings: KafkaSettings) -> dict[str, Any]:
    """kafka-python's settings for TLS and SASL. They hold the password: never log them."""
    config: dict[str, Any] = {"security_protocol": settings.security_protocol}
    if settings.security_protocol.startswith("SASL"):
        config |= _login(settings)
    else:
        _refuse_unused(settings, _LOGIN, "SASL_SSL or SASL_PLAINTEXT")
    if settings.security_protocol.endswith("SSL"):
        config["ssl_context"] = _tls_context(settings)
    else:
        _refuse_unused(settings, _TLS, "SSL or SASL_SSL")
    return config


def _refuse_unused(settings: KafkaSettings, fields: tuple[str, ...], protocols: str) -> None:
    # Ignoring a certificate would send in the clear what was meant to be encrypted.
    for field in fields:
        if getattr(settings, field) is not None:
            raise InputError(f"{_variable(field)} needs {_PREFIX}SECURITY_PROTOCOL={protocols}")


def _login(settings: KafkaSettings) -> dict[str, str]:
    password = _secret("password", settings.password, settings.password_file)
    if not settings.username or not password:
        raise InputError(
            f"{settings.security_protocol} needs {_PREFIX}USERNAME, and {_PREFIX}PASSWORD "
            f"or {_PREFIX}PASSWORD_FILE"
        )
    return {
        "sasl_mechanism": settings.sasl_mechanism or "PLAIN",
        "sasl_plain_username": settings.username,
        "sasl_plain_password": password,
    }


def _tls_context(settings: KafkaSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(
            f"{_PREFIX}CA_FILE: no PEM certificate in {settings.ca_file} ({error.strerror})"
        ) from None
    password = _secret("key_password", settings.key_password, settings.key_password_file)
    if settings.cert_file:
        try:
            # With None for a password, OpenSSL would stop and ask on the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password or "")
        except OSError as error:
            raise InputError(
                f"cannot load {settings.cert_file} with its key ({error.strerror}): check "
                f"{_PREFIX}CERT_FILE, {_PREFIX}KEY_FILE and {_PREFIX}KEY_PASSWORD"
            ) from None
    elif settings.key_file:
        raise InputError(f"{_PREFIX}KEY_FILE needs {_PREFIX}CERT_FILE")
    return context


def _secret(field: str, given: SecretStr | None, path: Path | None) -> str | None:
    return read_secret(_variable(field), given, path)


def _variable(field: str) -> str:
    return _PREFIX + field.upper()
