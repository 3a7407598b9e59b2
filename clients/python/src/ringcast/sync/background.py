"""The event loop that does the work of every synchronous client in a process."""

import asyncio
import os
import selectors
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, TypeVar

from ..pipe.provider import start_reader

Result = TypeVar("Result")


class _DaemonExecutor(ThreadPoolExecutor):
    """The standard pool refuses work once the main thread has ended, while others may still publish."""

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        outcome: Future[Result] = Future()
        outcome.set_running_or_notify_cancel()

        def work() -> None:
            try:
                outcome.set_result(fn(*args, **kwargs))
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=work, name="ringcast-worker", daemon=True).start()
        return outcome


class _Background:
    def __init__(self) -> None:
        # Unlike epoll, poll keeps no state in the kernel, which a forked child would share and could change.
        self.selector = getattr(selectors, "PollSelector", selectors.SelectSelector)()
        self.loop = asyncio.SelectorEventLoop(self.selector)
        self.loop.set_default_executor(_DaemonExecutor())
        threading.Thread(target=self.loop.run_forever, name="ringcast", daemon=True).start()

    def disown(self) -> None:
        """Cuts a forked child off from its parent's sockets, while their numbers stay taken."""
        nowhere = os.open(os.devnull, os.O_RDWR)
        for key in self.selector.get_map().values():
            os.dup2(nowhere, key.fd, inheritable=False)
        os.close(nowhere)


_current: _Background | None = None
_starting = threading.Lock()
# Kept from the collector, which would try to end the parent's tasks.
_inherited: list[_Background] = []


def _forget_parent() -> None:
    global _current, _starting
    inherited, _current, _starting = _current, None, threading.Lock()
    if inherited is not None:
        inherited.disown()
        _inherited.append(inherited)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)


def background_loop() -> asyncio.AbstractEventLoop:
    global _current
    if _current is None:
        with _starting:
            _current = _current or _Background()
    return _current.loop


def run(work: Coroutine[Any, Any, Result]) -> Result:
    """
    Waits for `work` on the background loop, and cancels it if the wait is interrupted. Meanwhile this thread
    reads any blocking source of the work's, which may need the thread's own database connection.
    """
    errands: SimpleQueue[Callable[[], object] | None] = SimpleQueue()

    async def perform() -> Result:
        start_reader.set(errands.put)
        return await work

    outcome = asyncio.run_coroutine_threadsafe(perform(), background_loop())
    outcome.add_done_callback(lambda _: errands.put(None))
    try:
        while errand := errands.get():
            errand()
        return outcome.result()
    finally:
        outcome.cancel()
