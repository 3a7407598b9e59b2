"""The wire is in docs/pipe-link.md."""

import asyncio
import contextlib
import itertools
import json
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import aiohttp

from ..errors import RingcastError, error_for, error_from
from ..protocol import Frame, to_json
from .attempt import Attempt

_WINDOW_BYTES = 64 * 1024
_MESSAGE_BYTES = 128 * 1024
_MAX_MESSAGE_BYTES = 256 * 1024
_RECORD_HEADER = struct.Struct(">II")
# A stream goes early by up to this part of its gathering, to share a message.
_EARLY_SHARE = 0.25
# A timer is not moved for less.
_TICK_S = 0.004
_MAX_HEARTBEAT_S = 5
_LINGER_S = 2


@dataclass(eq=False)
class _Channel:
    """An attempt as one connection carries it."""

    ref: int
    attempt: Attempt
    on_opened: Callable[[Frame], None]
    answer: "asyncio.Future[Frame | RingcastError]"
    #: The body may be sent up to here.
    limit_bytes: int = _WINDOW_BYTES
    #: 0 until readers have the first token.
    gather_s: float = 0
    due_at: float = 0
    has_sent_response: bool = False
    has_sent_ending: bool = False


class PipeSocket:
    """One WebSocket that carries any number of attempts. It is never reopened."""

    def __init__(self, socket: "aiohttp.ClientWebSocketResponse[Any]", heartbeat_s: float) -> None:
        #: Set when it has closed.
        self.error: RingcastError | None = None
        self._socket = socket
        self._heartbeat_s = min(heartbeat_s, _MAX_HEARTBEAT_S)
        self._loop = asyncio.get_running_loop()
        self._refs = itertools.count(1)
        self._channels: dict[int, _Channel] = {}
        self._waiting: dict[int, _Channel] = {}
        # Bounded by the streams' credit.
        self._unsent: asyncio.Queue[str | bytes] = asyncio.Queue()
        self._records = bytearray(1)
        self._flush_at = math.inf
        self._flush_timer: asyncio.TimerHandle | None = None
        self._used_at = self._loop.time()

    async def run(self) -> None:
        writer = asyncio.create_task(self._write_all())
        error = error_for("closed", "The client was closed")
        try:
            error = await self._read_all()
        finally:
            self.error = error
            writer.cancel()
            for channel in list(self._channels.values()):
                self._release(channel, error)
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(self._socket.close(), 1)

    async def carry(
        self, attempt: Attempt, opening: Frame, on_opened: Callable[[Frame], None]
    ) -> Frame | RingcastError:
        """Sends it from its start. Returns the server's last frame about it, or why the socket closed."""
        ref = next(self._refs)
        frame = to_json({"type": "open", "ref": ref, **opening})
        # The server would close the link over it, under every other attempt.
        if len(frame.encode()) > _MAX_MESSAGE_BYTES:
            raise error_for("message_too_large", f"A pipe's options may have {_MAX_MESSAGE_BYTES} bytes")
        self._unsent.put_nowait(frame)
        channel = self._channels[ref] = _Channel(ref, attempt, on_opened, self._loop.create_future())
        attempt.set_sent(0)
        attempt.on_change = lambda: self._schedule(channel)
        self._schedule(channel)
        return await asyncio.shield(channel.answer)

    async def _write_all(self) -> None:
        # Why a socket failed is for its reader to say.
        with contextlib.suppress(aiohttp.ClientError, OSError):
            while True:
                data = await self._unsent.get()
                await (
                    self._socket.send_str(data) if isinstance(data, str) else self._socket.send_bytes(data)
                )

    async def _read_all(self) -> RingcastError:
        silent_ticks = 0
        while self._channels or self._loop.time() - self._used_at < _LINGER_S:
            try:
                received = await self._socket.receive(timeout=self._heartbeat_s)
            except asyncio.TimeoutError:
                if (silent_ticks := silent_ticks + 1) > 2:
                    return error_for("connection_lost", "The server went silent")
                self._send({"type": "ping"})
                continue
            if received.type is not aiohttp.WSMsgType.TEXT:
                return error_for("connection_lost", f"The connection closed ({self._socket.close_code})")
            silent_ticks = 0
            frame = json.loads(received.data)
            if frame["type"] == "error":
                return error_from(frame)
            if channel := self._channels.get(frame.get("ref")):
                self._receive(channel, frame)
        return error_for("connection_lost", "The link was idle")

    def _receive(self, channel: _Channel, frame: Frame) -> None:
        if frame["type"] == "opened":
            channel.on_opened(frame)
        elif frame["type"] == "streaming":
            channel.gather_s = channel.attempt.gather_s
        elif frame["type"] in ("ended", "refused"):
            self._release(channel, frame)
        elif frame["type"] == "credit":
            was_stuck = channel.attempt.sent_bytes == channel.limit_bytes
            channel.limit_bytes += frame["bytes"]
            if was_stuck:
                channel.due_at = 0
                self._schedule(channel)

    def _release(self, channel: _Channel, answer: Frame | RingcastError) -> None:
        del self._channels[channel.ref]
        self._waiting.pop(channel.ref, None)
        self._used_at = self._loop.time()
        channel.attempt.on_change = lambda: None
        channel.attempt.set_sent(None)
        channel.answer.set_result(answer)

    def _schedule(self, channel: _Channel) -> None:
        self._waiting[channel.ref] = channel
        if channel.gather_s == 0 or channel.attempt.ending:
            channel.due_at = 0
        self._flush_by(channel.due_at)

    def _flush_by(self, time: float) -> None:
        if time >= self._flush_at - _TICK_S:
            return
        if self._flush_timer is not None:
            self._flush_timer.cancel()
        self._flush_at = time
        self._flush_timer = self._loop.call_at(time, self._flush)

    def _flush(self) -> None:
        now = self._loop.time()
        self._flush_at = math.inf
        waiting = self._waiting.values()
        for channel in [each for each in waiting if each.due_at <= now + each.gather_s * _EARLY_SHARE]:
            del self._waiting[channel.ref]
            channel.due_at = now + channel.gather_s
            self._write(channel)
        self._send_records()
        self._flush_by(min((channel.due_at for channel in self._waiting.values()), default=math.inf))

    def _write(self, channel: _Channel) -> None:
        attempt, ref = channel.attempt, channel.ref
        if attempt.response is not None and not channel.has_sent_response:
            channel.has_sent_response = True
            self._send({"type": "source", "ref": ref, **attempt.response})
        at, end = attempt.sent_bytes or 0, min(attempt.body.length, channel.limit_bytes)
        while at < end:
            piece = attempt.body.read(at, end)
            self._records += _RECORD_HEADER.pack(ref, len(piece)) + piece
            at += len(piece)
            if len(self._records) >= _MESSAGE_BYTES:
                self._send_records()
        attempt.set_sent(at)
        if attempt.ending and at == attempt.body.length and not channel.has_sent_ending:
            channel.has_sent_ending = True
            self._send_records()
            self._send({"type": attempt.ending, "ref": ref})

    def _send_records(self) -> None:
        if len(self._records) > 1:
            self._unsent.put_nowait(bytes(self._records))
            del self._records[1:]

    def _send(self, frame: Frame) -> None:
        self._unsent.put_nowait(to_json(frame))
