import asyncio
import contextlib
import itertools
import json
from collections.abc import AsyncIterator
from typing import Any

import aiohttp

from .errors import RingcastError, error_for, error_from
from .protocol import Frame, present, to_json
from .subscription.subscription import Subscription

_CLOSE_CODES: dict[int | None, str] = {1009: "message_too_large", 4001: "invalid_token", 4003: "disconnected"}


class Link:
    """One WebSocket, and what has been asked of the server on it. It is never reopened."""

    def __init__(self, socket: "aiohttp.ClientWebSocketResponse[Any]", heartbeat_s: float) -> None:
        self._socket = socket
        self._heartbeat_s = heartbeat_s
        # Bounded by the calls that may await an answer and by the subscriptions.
        self._unsent: asyncio.Queue[str] = asyncio.Queue()
        self._refs = itertools.count(1)
        self._awaiting_reply: dict[object, Subscription] = {}
        self._requested: dict[str, tuple[Frame, list[Subscription]]] = {}

    def send(self, frame: Frame) -> None:
        self._unsent.put_nowait(to_json(frame))

    def sync(self, topic: str, group: list[Subscription]) -> None:
        """Makes the server's side of `topic` agree with the local subscriptions that now name it."""
        sent_options, known = self._requested.pop(topic, ({}, []))
        if not group:
            if known:
                self.send({"type": "unsubscribe", "topics": [topic]})
            return
        options = _shared_options(group)
        self._requested[topic] = options, group
        frame = {"type": "subscribe", "topics": [topic], **options}
        fresh = [subscription for subscription in group if subscription not in known]
        for subscription in fresh:
            ref = f"s{next(self._refs)}"
            self._awaiting_reply[ref] = subscription
            self.send({**frame, "ref": ref, **subscription.cursor.request()})
        if not fresh and options != sent_options:
            # Only the options change here: the reply has no `ref`, so its replay reaches nobody.
            self.send(frame)

    def addressee(self, frame: Frame) -> Subscription | None:
        return self._awaiting_reply.pop(frame.get("ref"), None)

    async def write(self) -> None:
        # Why a socket failed is for its reader to say.
        with contextlib.suppress(aiohttp.ClientError, OSError):
            while True:
                await self._socket.send_str(await self._unsent.get())

    async def ping(self) -> None:
        """Pings even a busy link, because the pong carries the watermark."""
        while True:
            await asyncio.sleep(self._heartbeat_s)
            self.send({"type": "ping"})

    async def frames(self) -> AsyncIterator[Frame]:
        """Ends only by raising the reason that the link ended."""
        refusal: RingcastError | None = None
        while True:
            try:
                received = await self._socket.receive(timeout=2 * self._heartbeat_s)
            except asyncio.TimeoutError:
                raise error_for("connection_lost", "The server went silent") from None
            if received.type is not aiohttp.WSMsgType.TEXT:
                break
            frame = json.loads(received.data)
            if "code" in frame and "ref" not in frame:
                refusal = error_from(frame)
            yield frame
        if refusal and refusal.code == received.extra:
            raise refusal
        code = self._socket.close_code
        raise error_for(_CLOSE_CODES.get(code, "connection_lost"), f"The connection closed ({code})")


def _shared_options(group: list[Subscription]) -> Frame:
    """The server keeps one set of options for a name, so it gets the widest that any subscription needs."""
    every = [subscription.options for subscription in group]
    filters = {to_json(subscription.server_filter) for subscription in group}
    return present(
        presence=None if any(options.get("presence", True) for options in every) else False,
        filter=group[0].server_filter if len(filters) == 1 else None,
        throttle_ms=min(options.get("throttle_ms", 0) for options in every),
    )
