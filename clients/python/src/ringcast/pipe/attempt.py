import asyncio
import contextvars
import functools
import inspect
import secrets
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Literal

from ..protocol import Frame, present
from .body import Body
from .provider import open_source, start_reader

# The provider waits while so much has yet to go to a server that is there to take it.
_MAX_UNSENT_BYTES = 256 * 1024
# With no server, it waits this long after each such amount: one that never waits would let nothing connect.
_CONNECT_PAUSE_S = 0.05
# A little less than the server waits before it takes silence for the end.
_LEFT_OPEN_S = 4
_DIGITS = "0123456789abcdefghijklmnopqrstuvwxyz"


def _attempt_id() -> str:
    """Ids sort by when their attempts began."""
    milliseconds, microseconds = divmod(time.time_ns() // 1000, 1000)
    number = milliseconds * 36**2 + microseconds
    return "".join(_DIGITS[number // 36**place % 36] for place in range(10, -1, -1)) + secrets.token_hex(7)


class Attempt:
    """One call of a model. It reads the provider into a body, whichever connection carries that, or none."""

    def __init__(self, topic: str, fields: Frame, gather_s: float, single: bool | None = None) -> None:
        self.id = _attempt_id()
        self.topic = topic
        #: The options by their names on the wire.
        self.fields = {name: value for name, value in fields.items() if value != ""}
        # As in a POST's query, a number or a UUID does for text.
        self.fields["id"] = str(self.fields.get("id", f"st_{self.id}"))
        self.gather_s = gather_s
        self.body = Body()
        #: Absent until the provider has answered.
        self.response: Frame | None = None
        #: Set when the body is whole, or has broken off.
        self.ending: Literal["end", "abort"] | None = None
        #: How much the present connection has taken, if there is one.
        self.sent_bytes: int | None = None
        #: Told of each change in the above.
        self.on_change: Callable[[], object] = lambda: None
        self._taken = asyncio.Event()
        self._paused_at = 0
        self._single = single
        self._read_at = 0.0

    @property
    def is_left_open(self) -> bool:
        """Whether the source is silent, and nothing says if another model call is to follow."""
        is_silent = self.ending is None and time.monotonic() - self._read_at > _LEFT_OPEN_S
        return is_silent and "single" not in (self.response or {})

    def set_sent(self, sent_bytes: int | None, *, keep: bool = True) -> None:
        self.sent_bytes = sent_bytes
        self.body.pack(self.body.length if sent_bytes is None else sent_bytes, keep=keep)
        self._taken.set()

    def end(self, how: Literal["end", "abort"]) -> None:
        self.ending = self.ending or how
        self.on_change()

    async def read(self, source: Any) -> None:
        """Cancelling it closes the provider's call."""
        try:
            asked = _ask(source) if callable(source) else source
            async with open_source(asked, self.fields.get("format")) as provider:
                self.response = present(
                    status=provider.status,
                    content_type=provider.content_type,
                    format=provider.format or None,
                    single=provider.single if self._single is None else self._single,
                )
                self.on_change()
                while (piece := await provider.read()) is not None:
                    await self._add(piece)
                self.end("end")
        finally:
            self.end("abort")

    async def _add(self, piece: bytes) -> None:
        self.body.add(piece)
        self._read_at = time.monotonic()
        if self.sent_bytes is None:
            self.body.pack(self.body.length)
        self.on_change()
        if self.sent_bytes is None and self.body.length - self._paused_at > _MAX_UNSENT_BYTES:
            self._paused_at = self.body.length
            await asyncio.sleep(_CONNECT_PAUSE_S)
        while self.sent_bytes is not None and self.body.length - self.sent_bytes > _MAX_UNSENT_BYTES:
            self._taken.clear()
            await self._taken.wait()


async def _ask(provider: Callable[[], Any]) -> Any:
    answer = provider() if inspect.iscoroutinefunction(provider) else await _in_thread(provider)
    return await answer if inspect.isawaitable(answer) else answer


async def _in_thread(provider: Callable[[], Any]) -> Any:
    """On the thread that will read the answer: a model may think for minutes."""
    answer: Future[Any] = Future()
    answer.set_running_or_notify_cancel()

    def call() -> None:
        try:
            answer.set_result(provider())
        except Exception as error:
            answer.set_exception(error)

    start_reader.get()(functools.partial(contextvars.copy_context().run, call))
    try:
        return await asyncio.wrap_future(answer)
    except asyncio.CancelledError:
        answer.add_done_callback(_hang_up)
        raise


def _hang_up(answer: "Future[Any]") -> None:
    if answer.exception() is None and hasattr(answer.result(), "close"):
        answer.result().close()
