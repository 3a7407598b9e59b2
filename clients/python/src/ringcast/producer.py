"""A client's messages on their way out. A stream that has lost one of them fails in place of completing."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from .batch import wire_message
from .credentials import Credentials
from .errors import RingcastError, can_wait_out, error_for
from .protocol import Frame

Send = Callable[[Frame], Awaitable[Frame]]

_MAX_STREAMS = 10_000
# By then the server has ended a silent stream, and its id may be used anew.
_FORGET_AFTER_S = 600
_MAX_ENDING_TRIES = 5
_OPENINGS = ("stream.start", "stream.reset")
_ENDINGS = ("message.complete", "stream.error", "stream.cancelled")
_CONTENT = re.compile(r"token|reasoning|(tool|part|step)\.\w+|stream\.relay")


@dataclass
class _Missing:
    message: Frame
    error: RingcastError
    number: int
    #: The messages up to this one were published before the caller could know.
    told_after: int


@dataclass
class _WrittenStream:
    """
    What became of one attempt's messages. One that failed is lost if another overtakes it. A caller that was
    told in time may publish it again instead; or leave it out, if the server would never take it.
    """

    loss: RingcastError | None = None
    used_at: float = field(default_factory=time.monotonic)
    unanswered: set[asyncio.Event] = field(default_factory=set)
    count: int = 0
    _last_landed: int = 0
    _epoch: object = None
    _missing: _Missing | None = None

    async def follow(self, message: Frame, number: int, call: Awaitable[Frame]) -> Frame:
        self.unanswered.add(answered := asyncio.Event())
        try:
            receipt = await call
        except BaseException as cause:
            self._failed(message, number, cause)
            raise
        finally:
            self.unanswered.remove(answered)
            answered.set()
        self._last_landed = number
        self.let_pass(message, number)
        self._epoch = self._epoch or receipt.get("epoch")
        if self._epoch != receipt.get("epoch"):
            self.loss = self.loss or error_for("unavailable", "the server lost the stream's log")
        return receipt

    def let_pass(self, message: Frame, number: int) -> None:
        """This message follows all that have been answered."""
        missing = self._missing
        if missing is None or number < missing.number:
            return
        is_mended = not can_wait_out(missing.error) or _repeats(message, missing.message)
        if number <= missing.told_after or not is_mended:
            self.loss = self.loss or missing.error
        self._missing = None

    def _failed(self, message: Frame, number: int, cause: BaseException) -> None:
        error = cause if isinstance(cause, RingcastError) else error_for("timeout", "its call was cancelled")
        if number < self._last_landed:
            self.loss = self.loss or error
        else:
            self._missing = self._missing or _Missing(message, error, number, self.count)


class Producer:
    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        # By topic and id, the least recently used first.
        self._streams: dict[tuple[str, str], _WrittenStream] = {}
        # By topic, what its messages queue for while a completion waits.
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def publish(self, message: Frame, send: Send) -> Frame:
        kind, data = str(message.get("type")), message.get("data")
        stream_id = data.get("stream_id") if isinstance(data, dict) else None
        if not isinstance(stream_id, str) or not (kind in _OPENINGS + _ENDINGS or _CONTENT.fullmatch(kind)):
            return await self._in_order(message, send)
        key = (message["topic"], stream_id)
        stream = self._stream(key, opens=kind in _OPENINGS)
        number = stream.count = stream.count + 1

        async def complete(_: Frame) -> Frame:
            stream.let_pass(message, number)
            return await (_fail(*key, stream.loss, send) if stream.loss else send(message))

        is_over = kind in _ENDINGS
        try:
            if kind == "message.complete":
                return await self._in_order(message, complete, *stream.unanswered)
            call = self._in_order(message, send)
            return await (call if is_over else stream.follow(message, number, call))
        except BaseException as error:
            is_over = getattr(error, "code", "") in ("stream_ended", "stream_cancelled", "stream_superseded")
            raise
        finally:
            if is_over and self._streams.get(key) is stream:
                del self._streams[key]

    def _stream(self, key: tuple[str, str], *, opens: bool) -> _WrittenStream:
        stream, now = self._streams.pop(key, None), time.monotonic()
        if stream is None or opens or now - stream.used_at >= _FORGET_AFTER_S:
            stream = _WrittenStream()
        stream.used_at = now
        self._streams[key] = stream
        if len(self._streams) > _MAX_STREAMS:
            del self._streams[next(iter(self._streams))]
        return stream

    async def _in_order(self, message: Frame, send: Send, *awaited: asyncio.Event) -> Frame:
        """Sends once `awaited` are set. The topic's later messages do not overtake it."""
        if awaited or message["topic"] in self._turns:
            session = self._credentials.session
            async with self._turns.setdefault(message["topic"], asyncio.Lock()):
                for event in awaited:
                    await event.wait()
            if session != self._credentials.session:
                raise error_for("closed", "The client was closed")
        return await send(message)


def _repeats(message: Frame, failed: Frame) -> bool:
    """A retry may have gathered more text meanwhile."""
    text, failed_text = (str(each["data"].get("content", "")) for each in (message, failed))
    return message["type"] == failed["type"] and text.startswith(failed_text)


async def _fail(topic: str, stream_id: str, loss: RingcastError, send: Send) -> Frame:
    """Gives readers an ending. A rate limit is the likeliest cause of the loss, and may refuse that too."""
    cause = f"A message of the stream was lost: {loss.message}"
    data = {"stream_id": stream_id, "code": loss.code, "message": cause}
    ending = wire_message(topic, {"type": "stream.error", "data": data})
    for tries_left in reversed(range(_MAX_ENDING_TRIES)):
        try:
            await send(ending)
            break
        except RingcastError as refusal:
            if refusal.code != "rate_limited" or not tries_left:
                raise
            await asyncio.sleep((refusal.retry_after_ms or 0) / 1000)
    raise error_for("stream_ended", cause)
