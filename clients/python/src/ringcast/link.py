import asyncio
import contextlib
import itertools
import json
import time
from collections.abc import AsyncIterator, Callable
from typing import Any

import aiohttp

from .errors import RingcastError, error_for, error_from
from .protocol import Frame, present, to_json
from .subscription.subscription import Subscription

_CLOCK_TICK_S = 1
# A tick this late was held up by the machine's sleep.
_ASLEEP_S = 5
# How long a link has to show life after that.
_PROBE_S = 3


class Link:
    """One WebSocket, and what has been asked of the server on it. It is never reopened."""

    def __init__(
        self,
        socket: "aiohttp.ClientWebSocketResponse[Any]",
        heartbeat_s: float,
        on_progress: Callable[[], None],
    ) -> None:
        self._on_progress = on_progress
        self._received_count = 0
        self._failure: RingcastError | None = None
        self._socket = socket
        self._heartbeat_s = heartbeat_s
        # Bounded by the calls that may await an answer and by the subscriptions.
        self._unsent: asyncio.Queue[str | None] = asyncio.Queue()
        self._refs = itertools.count(1)
        self._awaiting_reply: dict[object, Subscription] = {}
        self._requested: dict[str, tuple[Frame, list[Subscription]]] = {}

    def send(self, frame: Frame) -> None:
        self._unsent.put_nowait(to_json(frame))

    def sync(self, topic: str, group: list[Subscription]) -> None:
        """Makes the server's side of `topic` agree with the local subscriptions that now name it."""
        sent_options, known = self._requested.pop(topic, ({}, []))
        if not group:
            if sent_options:
                self.send({"type": "unsubscribe", "topics": [topic]})
            return
        options = _shared_options(group)
        self._requested[topic] = options, group
        frame = {"type": "subscribe", "topics": [topic], "paged": True, **options}
        fresh = [subscription for subscription in group if subscription not in known]
        for subscription in fresh:
            ref = f"s{next(self._refs)}"
            self._awaiting_reply[ref] = subscription
            self.send({**frame, "ref": ref, **subscription.cursor.request()})
        if not fresh and options != sent_options:
            # Only the options change here: the reply has no `ref`, so its replay reaches nobody.
            self.send(frame)

    def forget(self, subscription: Subscription) -> None:
        """Has the next `sync` ask for a subscription again, which the server has refused or ended."""
        with contextlib.suppress(KeyError, ValueError):
            self._requested[subscription.topic][1].remove(subscription)

    def fail(self, error: RingcastError) -> None:
        self._failure = error
        self._unsent.put_nowait(None)

    def addressee(self, frame: Frame) -> Subscription | None:
        return self._awaiting_reply.pop(frame.get("ref"), None)

    async def write(self) -> None:
        # Why a socket failed is for its reader to say.
        with contextlib.suppress(aiohttp.ClientError, OSError):
            while (text := await self._unsent.get()) is not None and self._failure is None:
                await self._socket.send_str(text)
            await self._socket.close()

    async def ping(self) -> None:
        """Pings even a busy link, because the pong carries the watermark."""
        due_at = time.monotonic() + self._heartbeat_s
        while True:
            # The monotonic clock stands still while the machine sleeps.
            ticked_at = time.time()
            await asyncio.sleep(min(_CLOCK_TICK_S, due_at - time.monotonic()))
            if time.time() - ticked_at > _ASLEEP_S:
                await self._probe()
            elif time.monotonic() >= due_at:
                self.send({"type": "ping"})
                due_at = time.monotonic() + self._heartbeat_s

    async def _probe(self) -> None:
        received_count = self._received_count
        self.send({"type": "ping"})
        await asyncio.sleep(_PROBE_S)
        if self._received_count == received_count:
            self.fail(error_for("connection_lost", "The server went silent"))

    async def frames(self) -> AsyncIterator[Frame]:
        """Ends only by raising the reason that the link ended."""
        refusal: RingcastError | None = None
        # The start of the replay that the next `subscribed` ends.
        history: list[Frame] = []
        while True:
            try:
                received = await self._socket.receive(timeout=2 * self._heartbeat_s)
            except asyncio.TimeoutError:
                raise error_for("connection_lost", "The server went silent") from None
            if self._failure:
                raise self._failure
            if received.type is not aiohttp.WSMsgType.TEXT:
                break
            frame = json.loads(received.data)
            self._received_count += 1
            if frame["type"] == "history":
                history += frame["history"]
                self._on_progress()
                continue
            if frame["type"] == "subscribed":
                frame["history"], history = history + frame["history"], []
            if "code" in frame and "ref" not in frame:
                refusal = error_from(frame)
            yield frame
        # A proxy may close with any code. Ringcast says why first, and repeats that as the reason.
        if refusal and refusal.code == received.extra:
            raise refusal
        code = self._socket.close_code
        raise error_for(
            "message_too_large" if code == 1009 else "connection_lost", f"The connection closed ({code})"
        )


def _shared_options(group: list[Subscription]) -> Frame:
    """The server keeps one set of options for a name, so it gets the widest that any subscription needs."""
    every = [subscription.options for subscription in group]
    filters = {to_json(subscription.server_filter) for subscription in group}
    return present(
        presence=None if any(options.get("presence", True) for options in every) else False,
        filter=group[0].server_filter if len(filters) == 1 else None,
        throttle_ms=min(options.get("throttle_ms", 0) for options in every),
    )
