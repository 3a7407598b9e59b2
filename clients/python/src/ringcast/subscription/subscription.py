import asyncio
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable, Generator
from typing import Any, Protocol, TypedDict

from ..errors import RingcastError, error_for, log, notify
from ..protocol import Checkpoint, Filter, Frame, Member, Message, Presence
from ..topic import matches_topic
from .cursor import Cursor
from .filter import passes_filter
from .presence import is_presence, reduce_presence
from .stream import Stream, reduce_stream

_MAX_UNREAD = 10_000


class SubscribeOptions(TypedDict, total=False):
    #: Replay messages later than this Unix time in milliseconds.
    since: float
    #: Replay what follows an earlier `checkpoint()`.
    resume: Checkpoint
    #: False subscribes without joining.
    presence: bool
    #: Also deliver `presence.*` changes as messages, which is how a wildcard sees them.
    presence_messages: bool
    filter: Filter
    throttle_ms: int
    on_message: Callable[[Message], object]
    on_presence: Callable[[list[Member], int], object]
    on_stream: Callable[[Stream], object]
    on_gap: Callable[[str], object]
    #: Why the server has not confirmed the subscription yet, or again. The client keeps trying.
    on_retry: Callable[[RingcastError], object]
    on_end: Callable[[RingcastError | None], object]


class Owner(Protocol):
    """What a subscription needs from its client."""

    def remove(self, subscription: "Subscription") -> None: ...
    async def wait(self, event: asyncio.Event, last_error: Callable[[], object]) -> None: ...
    def when_lost(self, stream: Stream, then: Callable[[Stream], None]) -> None: ...


class Subscription:
    """Await it for the server's confirmation, iterate it for messages, or use it in `async with`."""

    def __init__(self, topic: str, options: SubscribeOptions, owner: Owner) -> None:
        self.topic = topic
        self.options = options
        self._presence: Presence = {"members": [], "count": 0}
        self.cursor = Cursor(options.get("since"), options.get("resume"))
        # Until the server confirms it, frames on the shared link belong to other subscriptions.
        self.live = False
        # Since the server last confirmed it: how often it was refused, and whether a fresh token was tried.
        self.attempts = 0
        self.renewed = False
        # The server's filter would hide presence changes, so a subscription that wants them filters here.
        self.server_filter = None if "on_presence" in options else options.get("filter")
        self._owner = owner
        self._open_streams: dict[tuple[str, str], Stream] = {}
        self._buffers = not options.keys() & {"on_message", "on_presence", "on_stream"}
        self._unread: deque[Message] = deque()
        self.max_unread = _MAX_UNREAD
        self._answered = asyncio.Event()
        self._changed = asyncio.Event()
        self._ended = False
        self._error: RingcastError | None = None
        self._delayed_by: RingcastError | None = None
        self._is_awaited = False
        self._loop = asyncio.get_running_loop()
        self._thread = threading.get_ident()

    def unsubscribe(self) -> None:
        """May be called from any thread."""
        if self._loop.is_closed():
            return
        if threading.get_ident() == self._thread:
            self.end(None)
        else:
            self._loop.call_soon_threadsafe(self.end, None)

    def checkpoint(self) -> Checkpoint:
        """The place after the last message that this subscription received."""
        return self.cursor.checkpoint()

    def __await__(self) -> Generator[Any, None, "Subscription"]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> "Subscription":
        self._is_awaited = True
        try:
            await self._owner.wait(self._answered, lambda: self._delayed_by)
        except BaseException:
            self.unsubscribe()
            raise
        if self._error:
            raise self._error
        return self

    async def __aexit__(self, *_: object) -> None:
        self.unsubscribe()

    async def __aiter__(self) -> AsyncIterator[Message]:
        """Leaving the loop unsubscribes."""
        self._buffers = True
        try:
            while self._unread or not self._ended:
                if self._unread:
                    yield self._unread.popleft()
                else:
                    self._changed.clear()
                    await self._changed.wait()
        finally:
            self.unsubscribe()
        if self._error:
            raise self._error

    def end(self, error: RingcastError | None) -> None:
        if self._ended:
            return
        self._ended, self._error = True, error
        self._owner.remove(self)
        self._answered.set()
        self._changed.set()
        notify(self.options.get("on_end"), error)

    def delay(self, error: RingcastError, *, report: bool = True) -> None:
        """The client is about to try again."""
        self._delayed_by = error
        if error.misconfigured and self._is_awaited and not self._answered.is_set():
            self.end(error)
        elif report:
            notify(self.options.get("on_retry"), error)

    def confirm(self, reply: Frame) -> None:
        """Takes the server's `subscribed`."""
        if self._ended:
            return
        self.live, self.attempts, self.renewed = True, 0, False
        # A replay comes all at once, before any loop can take from it.
        self.max_unread = _MAX_UNREAD + len(reply.get("history", ()))
        for topic in reply.get("gaps", ()):
            self._report_gap(topic)
        for envelope in reply.get("history", ()):
            self._deliver(Message(envelope))
        if self._ended:
            return
        for topic, position in reply.get("positions", {}).items():
            self.cursor.advance(topic, position)
        self.cursor.since, self.cursor.watermark = None, reply.get("watermark")
        self._answered.set()

    def receive(self, frame: Frame) -> None:
        if not self.live or self._ended:
            return
        kind = frame["type"]
        if kind == "pong" and "*" in self.topic:
            self.cursor.watermark = frame.get("watermark", self.cursor.watermark)
        elif "topic" not in frame or not matches_topic(self.topic, frame["topic"]):
            return
        elif kind == "message":
            message = Message(frame)
            message["type"] = message.pop("message_type", "message")
            self._deliver(message)
        elif kind == "gap":
            self._report_gap(frame["topic"])
        elif kind == "presence.snapshot":
            self._set_presence(frame["topic"], {"members": frame.get("members", []), "count": frame["count"]})

    def _deliver(self, message: Message) -> None:
        if self._ended or self.cursor.has_seen(message):
            return
        if is_presence(message):
            self._set_presence(message.topic, reduce_presence(self._presence, message))
            if not self.options.get("presence_messages"):
                return
        if len(self._unread) >= self.max_unread:
            return self.end(error_for("slow_consumer", f"Too many unread messages of {self.topic}"))
        self.cursor.advance(message.topic, message)
        if not passes_filter(message, self.options.get("filter", {})):
            return
        if self._buffers:
            self._unread.append(message)
            self._changed.set()
        notify(self.options.get("on_message"), message)
        if "on_stream" in self.options:
            self._assemble(message)

    def _assemble(self, message: Message) -> None:
        stream_id = message.data.get("stream_id") if isinstance(message.data, dict) else None
        if not isinstance(stream_id, str) or self._ended:
            return
        key = message.topic, stream_id
        stream = reduce_stream(self._open_streams.get(key) or Stream(stream_id, message.topic), message)
        if stream is None:
            return
        self._open_streams[key] = stream
        if stream.status != "streaming":
            del self._open_streams[key]
        notify(self.options["on_stream"], stream)

    def _set_presence(self, topic: str, presence: Presence) -> None:
        if topic == self.topic:
            self._presence = presence
            notify(self.options.get("on_presence"), presence["members"], presence["count"])

    def _report_gap(self, topic: str) -> None:
        if "on_gap" not in self.options and self.cursor.since != 0:
            log.warning("Some messages of %s were lost", topic)
        notify(self.options.get("on_gap"), topic)
        # A stream's ending may be among what was lost, and nobody should wait for it for ever.
        for stream in self._open_streams.values():
            if matches_topic(topic, stream.topic):
                self._owner.when_lost(stream, self._fail_stream)

    def _fail_stream(self, stream: Stream) -> None:
        data = {"stream_id": stream.id, "code": "unavailable", "message": "The rest of the stream was lost"}
        if (stream.topic, stream.id) in self._open_streams:
            self._assemble(Message(type="stream.error", topic=stream.topic, data=data))
