import asyncio
import itertools
import json
import math
import re
import ssl
import time
from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import Any, TypeVar

import aiohttp

from .credentials import Credentials, subject_of
from .errors import (
    AuthError,
    RingcastError,
    UnavailableError,
    error_for,
    error_from,
    has_expired,
    link_error,
    signed_out,
)
from .loop_life import LoopLife
from .protocol import Frame, present, to_json
from .timing import Timing

Result = TypeVar("Result")

# An address that has never answered as Ringcast, and has answered as something else this long, is wrong.
_WRONG_ADDRESS_S = 5


class Rest:
    """The HTTP side of a client, on one event loop."""

    def __init__(
        self, url: str, credentials: Credentials, timing: Timing, tls: ssl.SSLContext | None
    ) -> None:
        self.url = url
        self.credentials = credentials
        self.timing = timing
        # For a timeout to name as its cause.
        self.last_error: RingcastError | None = None
        #: Ringcast has answered at this address.
        self.reached = False
        #: The latest publish to each topic. The next one waits for it, which keeps a publisher's order.
        self.latest: dict[str, asyncio.Future[None]] = {}
        self._tls = tls
        self._held: tuple[aiohttp.ClientSession, asyncio.Task[None]] | None = None
        self._tasks: set[asyncio.Task[Any]] = set()
        self._strange_since = math.inf

    @property
    def session(self) -> aiohttp.ClientSession:
        """Made on first use. A task owns it, so it closes with the event loop if nobody closes the client."""
        if self._held is None or self._held[1].done():
            # No pool limit: each pipe may hold a connection for as long as its answer runs.
            connector = aiohttp.TCPConnector(limit=0, ssl=self._tls or True)
            session = aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout())
            self._held = session, self.spawn(_hold(session))
        return self._held[0]

    def spawn(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        """Runs `work` for no longer than the client is open on this loop."""
        task = asyncio.create_task(work)
        for tasks in (self._tasks, LoopLife.current().tasks):
            tasks.add(task)
            task.add_done_callback(tasks.discard)
        return task

    async def close(self) -> None:
        held, self._held = self._held, None
        for task in self._tasks:
            task.cancel()
        if held is not None:
            await held[0].close()

    async def send(
        self,
        method: str,
        path: str,
        query: Mapping[str, Any] | None,
        body: Any,
        token: str | None = None,
        on_progress: Callable[[], None] = lambda: None,
    ) -> Any:
        """One attempt."""
        headers = {"Authorization": f"Bearer {token or await self.credentials.get(_topics_of(path))}"}
        params = present(**query or {})
        try:
            async with self.session.request(
                method, self.url + path, params=params, data=body, headers=headers
            ) as response:
                raw = bytearray()
                async for piece in response.content.iter_any():
                    if response.ok and raw:
                        on_progress()
                    raw += piece
        except (aiohttp.ClientError, OSError) as cause:
            raise self.unreachable(cause) from None
        result = self._result(response, raw)
        self.last_error = None
        self.credentials.source.proven = True
        return result

    async def request(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, Any] | None = None,
        body: Any = None,
        retry: bool = True,
        topics: Sequence[str] | None = None,
        turn: asyncio.Future[None] | None = None,
        read: Callable[[Any], Any] = lambda answer: answer,
    ) -> Any:
        """
        Retries temporary failures and expired tokens until the timeout, and any other refusal of the token
        once. The first attempt waits for `turn`. `read` may raise for what a successful answer holds.
        """
        encoded = None if body is None else to_json(body).encode()
        wanted = _topics_of(path) if topics is None else topics
        credentials, session = self.credentials, self.credentials.session
        heard_at = -math.inf

        def hear() -> None:
            nonlocal heard_at
            heard_at = time.monotonic()

        async def attempts() -> Any:
            # The token is kept, so that a call which outlasts a sign-out is made by the person who began it.
            token, user, renewed = "", None, False
            for attempt in itertools.count():
                try:
                    if not token:
                        if session != credentials.session:
                            raise signed_out()
                        token = await credentials.get(wanted)
                        if user not in (None, subject := subject_of(token) or user):
                            raise signed_out()
                        user = subject
                    if turn is not None:
                        await asyncio.shield(turn)
                    return read(await self.send(method, path, query, encoded, token, hear))
                except RingcastError as error:
                    self.last_error = error
                    refused = credentials.renewable and (
                        isinstance(error, AuthError) or error.code == "forbidden"
                    )
                    can_repeat = retry and isinstance(error, UnavailableError) and not error.misconfigured
                    if refused and not renewed:
                        renewed = True
                    elif has_expired(error) if refused else can_repeat:
                        await self.timing.back_off(attempt, error)
                    else:
                        raise
                    if refused:
                        token = ""
                        credentials.refuse(wanted)

        return await self.timing.limit(attempts(), lambda: self.last_error, lambda: heard_at)

    async def publish(self, wire: Frame) -> Frame:
        topic = wire["topic"]
        turn = self.latest.get(topic)
        done = self.latest[topic] = asyncio.get_running_loop().create_future()

        def pass_on(_: object = None) -> None:
            done.set_result(None)
            if self.latest.get(topic) is done:
                del self.latest[topic]

        try:
            receipt: Frame = await self.request(
                "POST",
                "/v1/messages",
                body={"messages": [wire]},
                topics=[topic],
                turn=turn,
                read=_only_result,
            )
            return receipt
        finally:
            # A call that is cancelled while it waits must not let the next one overtake those before it.
            if turn is None or turn.done():
                pass_on()
            else:
                turn.add_done_callback(pass_on)

    def unreachable(self, cause: BaseException) -> RingcastError:
        error = link_error(cause)
        # A certificate that is not trusted, or TLS to a port that has none.
        error.misconfigured = not self.reached and isinstance(cause, aiohttp.ClientSSLError)
        return error

    def _result(self, response: aiohttp.ClientResponse, raw: bytearray) -> Any:
        """Only Ringcast's own refusals can be final. Whatever a proxy says may pass."""
        status = response.status
        try:
            body = json.loads(raw)
        except ValueError:
            body = None
        if status == 204 or (status < 300 and body is not None):
            self.reached = True
            return body
        if (
            isinstance(body, dict)
            and "message" in body
            and re.fullmatch("[a-z_]+", str(body.get("code", "")))
        ):
            self.reached = True
            raise error_from(body)
        retry_after_s = response.headers.get("Retry-After", "")
        error = error_for(
            "message_too_large" if status == 413 else "unavailable",
            f"HTTP {status} from {self.url}, and not from Ringcast: check the url, and any proxy",
            1000 * min(60, int(retry_after_s)) if retry_after_s.isdecimal() else None,
        )
        if not self.reached and status < 429:
            self._strange_since = min(self._strange_since, time.monotonic())
            error.misconfigured = time.monotonic() - self._strange_since > _WRONG_ADDRESS_S
        raise error


def _topics_of(path: str) -> Sequence[str]:
    return re.findall(r"^/v1/topics/([\w.-]+)(?:/|$)", path)


def _only_result(answer: Frame) -> Frame:
    result: Frame = answer["results"][0]
    if "code" in result:
        raise error_from(result)
    return result


async def _hold(session: aiohttp.ClientSession) -> None:
    async with session:
        await asyncio.Event().wait()
