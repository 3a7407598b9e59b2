import logging
from collections.abc import Callable, Mapping
from typing import Any

log = logging.getLogger("ringcast")


class RingcastError(Exception):
    """`code` is one of the protocol's error codes, or one that the SDK raises itself."""

    #: It points to a mistake in setting up, which no caller should wait out.
    misconfigured = False

    def __init__(self, code: str, message: str, retry_after_ms: int | None = None) -> None:
        super().__init__(code, message, retry_after_ms)
        self.code = code
        self.message = message
        self.retry_after_ms = retry_after_ms

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class AuthError(RingcastError):
    """The token was refused."""


class ForbiddenError(RingcastError):
    """The token is good, but does not allow this."""


class LimitError(RingcastError):
    """A size, rate or count is over its limit."""


class UnavailableError(RingcastError):
    """The same call can succeed later."""


_CODES: dict[type[RingcastError], str] = {
    AuthError: "unauthenticated invalid_token token_expired token_revoked",
    ForbiddenError: "forbidden disconnected tls_required",
    LimitError: "rate_limited message_too_large stream_too_large subscription_limit stream_limit queue_full "
    "share_exceeded",
    UnavailableError: "connection_lost connection_limit unavailable token_unavailable timeout auth_timeout "
    "slow_consumer internal",
}
_CLASSES = {code: kind for kind, codes in _CODES.items() for code in codes.split()}


def error_for(code: str, message: str, retry_after_ms: int | None = None) -> RingcastError:
    return _CLASSES.get(code, RingcastError)(code, message, retry_after_ms)


def error_from(body: Mapping[str, Any]) -> RingcastError:
    return error_for(body["code"], body.get("message", ""), body.get("retry_after_ms"))


def signed_out() -> RingcastError:
    return error_for("closed", "The client was closed, or another user signed in")


def has_expired(error: RingcastError) -> bool:
    """A token that has already expired is refused as `invalid_token`, and the message says why."""
    return isinstance(error, AuthError) and "expired" in error.message


def can_wait_out(error: RingcastError) -> bool:
    """For what the client does of its own accord, and so can pace."""
    return isinstance(error, UnavailableError) or bool(error.retry_after_ms)


def link_error(cause: BaseException) -> RingcastError:
    # An aiohttp error's repr can hold the request's headers, so only its text is kept.
    return error_for("connection_lost", str(cause) or type(cause).__name__)


def notify(listener: Callable[..., object] | None, *args: object) -> None:
    """Runs a user's callback so that its fault is reported but costs no other listener its message."""
    try:
        if listener is not None:
            listener(*args)
    except Exception:
        log.exception("A Ringcast callback failed")
