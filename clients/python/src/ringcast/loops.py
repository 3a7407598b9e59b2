"""Sockets, tasks and futures belong to one event loop, so a client has a set of them for each."""

import contextlib
import os
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from .connection import Connection
from .errors import error_for
from .loop_life import LoopLife
from .pipe.link import PipeLink
from .producer import Producer
from .protocol import Frame, present
from .rest import Rest
from .subscription.owner import ConnectionOwner

Result = TypeVar("Result")

_MAX_PENDING_CALLS = 10_000


@dataclass
class LoopState:
    rest: Rest
    connection: Connection
    owner: ConnectionOwner
    pipes: PipeLink
    producer: Producer
    _pending_calls: int = 0
    _users: int = 0
    _is_closing: bool = False

    async def send(self, message: Frame) -> Frame:
        if self._pending_calls >= _MAX_PENDING_CALLS:
            raise error_for("queue_full", "Too many calls await an answer")
        self._pending_calls += 1
        try:
            if not self.connection.running:
                return await self.use(self.rest.publish(message))
            frame = {**message, **present(message_type=message.get("type")), "type": "publish"}
            return await self.connection.call(frame)
        finally:
            self._pending_calls -= 1

    async def use(self, work: Awaitable[Result]) -> Result:
        """Keeps the sockets open for `work`, even if another thread or task closes the client meanwhile."""
        self._users += 1
        try:
            return await work
        finally:
            self._users -= 1
            if self._is_closing and not self._users:
                await self.close_sockets()

    async def close_sockets(self) -> None:
        self._is_closing = self._users > 0
        if not self._is_closing and not self.connection.running:
            await self.rest.close()


class Loops:
    """It takes no lock, which a fork could leave held: only a loop's own thread touches that loop's state."""

    def __init__(self, make: Callable[[], LoopState]) -> None:
        self._make = make
        self._newest: tuple[int, LoopState | None] = 0, None

    def here(self) -> LoopState:
        states = LoopLife.current().states
        state: LoopState | None = states.get(self)
        if state is None:
            state = states[self] = self._make()
            self._newest = os.getpid(), state
        return state

    def nearest(self) -> LoopState | None:
        """That of the running loop, or else this process's newest."""
        pid, newest = self._newest
        with contextlib.suppress(RuntimeError, KeyError):
            own: LoopState = LoopLife.current().states[self]
            return own
        return newest if pid == os.getpid() else None
