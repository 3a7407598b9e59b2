"""Ties the SDK's tasks and sockets to the life of the event loop that they belong to."""

import asyncio
import contextlib
import os
import weakref
from typing import Any

_WIND_UP_S = 2


class LoopLife:
    """Only its loop refers to it, so a loop that is dropped takes it along."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.tasks: set[asyncio.Task[Any]] = set()
        #: What each client keeps for this loop.
        self.states: weakref.WeakKeyDictionary[object, Any] = weakref.WeakKeyDictionary()
        self._pid = os.getpid()
        # It is dead by the time that the collector closes a loop, when nothing can safely run any more.
        self._loop = weakref.ref(loop)
        self._close_loop = loop.close
        # asyncio has no hook for this. `asyncio.run` cancels what is left first, but a bare `close` does not.
        loop.close = self._close  # type: ignore[method-assign]

    @staticmethod
    def current() -> "LoopLife":
        held = vars(asyncio.get_running_loop())
        if "_ringcast" not in held:
            held["_ringcast"] = LoopLife(asyncio.get_running_loop())
        life: LoopLife = held["_ringcast"]
        return life

    def _close(self) -> None:
        loop = self._loop()
        if loop and self.tasks and self._pid == os.getpid() and not (loop.is_running() or loop.is_closed()):
            winding_up = self._wind_up()
            # It cannot run while another loop runs in this thread.
            with contextlib.closing(winding_up), contextlib.suppress(RuntimeError):
                loop.run_until_complete(winding_up)
        self._close_loop()

    async def _wind_up(self) -> None:
        tasks = list(self.tasks)
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=_WIND_UP_S)
