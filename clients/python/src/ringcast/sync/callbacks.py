import os
import threading
from collections.abc import Callable
from queue import Empty, SimpleQueue

from ..errors import notify

_IDLE_S = 5


class CallbackThread:
    """Runs callbacks in order, off the event loop, so that they may block and may call the client."""

    def __init__(self) -> None:
        self._pid = 0

    def put(self, callback: Callable[..., object], *args: object) -> None:
        """Only the event loop calls this."""
        if self._pid != os.getpid():
            self._pid, self._lock, self._running = os.getpid(), threading.Lock(), False
            self._queue: SimpleQueue[tuple[Callable[..., object], tuple[object, ...]]] = SimpleQueue()
        with self._lock:
            self._queue.put((callback, args))
            if not self._running:
                self._running = True
                threading.Thread(target=self._serve, name="ringcast-callbacks", daemon=True).start()

    def _serve(self) -> None:
        while True:
            try:
                callback, args = self._queue.get(timeout=_IDLE_S)
            except Empty:
                with self._lock:
                    self._running = not self._queue.empty()
                    if not self._running:
                        return
            else:
                notify(callback, *args)
