import asyncio
import dataclasses
import itertools
import time

import aiohttp

from ..errors import AuthError, RingcastError, can_wait_out, error_for, error_from, has_expired
from ..protocol import Frame
from ..rest import Rest
from .attempt import Attempt
from .socket import PipeSocket

# Readers are waiting, so a pipe tries again sooner than a subscriber does.
_MAX_BACKOFF_S = 1
_OPEN_TIMEOUT_S = 4
# How long POST is used without another try, once the server has answered by HTTP and not by WebSocket.
_BLOCKED_S = 60


@dataclasses.dataclass
class _Course:
    """What an attempt remembers from one connection to the next."""

    patience_s: float
    session: int
    token: str = ""
    returning: bool = False
    is_open: bool = False
    is_renewed: bool = False
    resume: object = None

    def opened(self, frame: Frame) -> None:
        self.resume = frame.get("resume")
        self.returning = self.is_open = True
        self.is_renewed = False
        self.patience_s = max(self.patience_s, frame["grace_ms"] / 1000)


class PipeLink:
    """An event loop's way to the server for all its pipes: one socket at a time, to any host."""

    def __init__(self, rest: Rest) -> None:
        self._rest = rest
        self._timing = dataclasses.replace(
            rest.timing,
            min_backoff_s=rest.timing.min_backoff_s / 5,
            max_backoff_s=min(rest.timing.max_backoff_s, _MAX_BACKOFF_S),
        )
        self._socket: PipeSocket | None = None
        self._connecting: asyncio.Task[PipeSocket | RingcastError] | None = None
        self._failures = 0
        self._blocked_until = 0.0

    async def carry(self, attempt: Attempt) -> Frame | None:
        """The server's `ended` frame, across breaks; or None if the attempt has to go by POST."""
        credentials = self._rest.credentials
        course = _Course(self._timing.timeout_s, credentials.session)
        broken_at, tries = time.monotonic(), itertools.count()
        while True:
            try:
                return await self._try(attempt, course)
            except RingcastError as error:
                if course.is_open:
                    broken_at, tries, course.is_open = time.monotonic(), itertools.count(), False
                if not self._may_pass(error, course) or time.monotonic() - broken_at > course.patience_s:
                    raise
                if _concerns_token(error):
                    course.is_renewed = True
                    credentials.refuse([attempt.topic])
                # A try that got as far as connecting has waited there, if the last one failed.
                if ((count := next(tries)) > 0 and not self._failures) or error.code == "token_unavailable":
                    await self._timing.back_off(count, error)

    async def _try(self, attempt: Attempt, course: _Course) -> Frame | None:
        credentials = self._rest.credentials
        if not course.returning and time.monotonic() < self._blocked_until:
            return None
        # A pipe stays with the person who began it.
        if course.session == credentials.session:
            course.token = await credentials.get([attempt.topic])
        socket = await self._connect()
        if isinstance(socket, RingcastError):
            if not course.returning and (self._socket is None or time.monotonic() < self._blocked_until):
                return None
            raise _copy_of(socket)
        if socket.error:
            raise _copy_of(socket.error)
        opening = {"token": course.token, "topic": attempt.topic, "attempt": attempt.id}
        progress = {"returning": course.returning, "resume": course.resume}
        answer = await socket.carry(attempt, {**attempt.fields, **opening, **progress}, course.opened)
        if isinstance(answer, RingcastError):
            course.returning = True
            raise _copy_of(answer)
        if answer["type"] == "ended":
            return answer
        course.returning |= answer["code"] == "unavailable"
        raise error_from(answer)

    def _may_pass(self, error: RingcastError, course: _Course) -> bool:
        credentials = self._rest.credentials
        if _concerns_token(error):
            renewable = credentials.renewable and course.session == credentials.session
            return renewable and (not course.is_renewed or has_expired(error))
        # A limit, or a token function that fails, refuses a new stream. One that readers have seen waits.
        if error.code in ("rate_limited", "stream_limit", "token_unavailable"):
            return course.returning
        return can_wait_out(error) and not error.misconfigured

    async def _connect(self) -> PipeSocket | RingcastError:
        """All attempts share one try."""
        if self._socket is not None and self._socket.error is None:
            return self._socket
        if self._connecting is None or self._connecting.done():
            self._connecting = self._rest.spawn(self._open())
        return await asyncio.shield(self._connecting)

    async def _open(self) -> PipeSocket | RingcastError:
        error = error_for("connection_lost", f"Cannot open a WebSocket to {self._rest.url}/v1/pipe")
        if self._failures:
            await self._timing.back_off(self._failures - 1, error)
        socket = await self._open_socket()
        # The server may be up only just: it takes a second failure to show that WebSocket is blocked.
        if socket is None and await self._is_ready() and (socket := await self._open_socket()) is None:
            self._blocked_until = time.monotonic() + _BLOCKED_S
        if socket is None:
            self._failures += 1
            return error
        self._socket, self._failures, self._blocked_until = socket, 0, 0
        self._rest.spawn(socket.run())
        return socket

    async def _open_socket(self) -> PipeSocket | None:
        # An ending holds the whole answer, whose size the server bounds.
        opening = self._rest.session.ws_connect(self._rest.url + "/v1/pipe", max_msg_size=0)
        try:
            return PipeSocket(await asyncio.wait_for(opening, _OPEN_TIMEOUT_S), self._timing.heartbeat_s)
        except (aiohttp.ClientError, OSError, asyncio.TimeoutError):
            return None

    async def _is_ready(self) -> bool:
        try:
            await asyncio.wait_for(self._rest.send("GET", "/readyz", None, None), _OPEN_TIMEOUT_S)
        except (RingcastError, asyncio.TimeoutError):
            return False
        return True


def _concerns_token(error: RingcastError) -> bool:
    return isinstance(error, AuthError) or error.code == "forbidden"


def _copy_of(error: RingcastError) -> RingcastError:
    """An exception that many tasks raised would collect all their tracebacks."""
    return error_for(error.code, error.message, error.retry_after_ms)
