"""The ways in which a call to a VTN fails. All but a refused login are worth another try."""

from crb.pipeline.transport.log import TransportError


class VtnError(TransportError):
    """`status` is HTTP's, if the VTN refused; `wait_s` is how long it asked to be left alone."""

    def __init__(self, message: str, status: int | None = None, wait_s: float = 0.0) -> None:
        super().__init__(message)
        self.status, self.wait_s = status, wait_s

    @property
    def transient(self) -> bool:
        return self.status is None or self.status in (408, 429) or self.status >= 500


class ReplyTooLarge(VtnError):
    pass


class LoginRefused(TransportError):
    pass
