"""Sockets, tasks and futures belong to one event loop, so a client has a set of them for each."""

import asyncio
import os
from collections.abc import Callable
from dataclasses import dataclass

from .connection import Connection
from .pipe.link import PipeLink
from .rest import Rest
from .subscription.owner import ConnectionOwner


@dataclass
class LoopState:
    rest: Rest
    connection: Connection
    owner: ConnectionOwner
    pipes: PipeLink
    pending_calls: int = 0


class Loops:
    """It takes no lock, which a fork could leave held: only a loop's own thread adds that loop's entry."""

    def __init__(self, make: Callable[[], LoopState]) -> None:
        self._make = make
        # The process is part of the key. What a child inherits is still its parent's to use and to close.
        self._states: dict[tuple[int, asyncio.AbstractEventLoop], LoopState] = {}

    def here(self) -> LoopState:
        key = os.getpid(), asyncio.get_running_loop()
        if key not in self._states:
            self._drop_closed()
            self._states[key] = self._make()
        return self._states[key]

    def nearest(self) -> LoopState | None:
        """That of the running loop, or else the newest."""
        own = {loop: state for (pid, loop), state in self._states.copy().items() if pid == os.getpid()}
        try:
            return own[asyncio.get_running_loop()]
        except (RuntimeError, KeyError):
            return next(reversed(own.values()), None)

    def _drop_closed(self) -> None:
        for pid, loop in self._states.copy():
            if pid == os.getpid() and loop.is_closed() and (state := self._states.pop((pid, loop), None)):
                state.rest.abandon()
