import os
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, TypeVar

from ..errors import error_for
from ..protocol import Checkpoint, Message
from ..subscription.subscription import Subscription
from .background import run
from .callbacks import CallbackThread

Item = TypeVar("Item")


def iterate(items: AsyncIterator[Item]) -> Iterator[Item]:
    """Leaving the loop lets go of `items`, and the event loop then closes it."""

    async def take() -> list[Item]:
        async for item in items:
            return [item]
        return []

    while taken := run(take()):
        yield taken[0]


class SyncSubscription:
    """Iterate it for messages, or use it in `with`."""

    _inner: Subscription

    def __init__(self, topic: str, callbacks: CallbackThread) -> None:
        self.topic = topic
        self._callbacks = callbacks
        self._pid = os.getpid()
        self._wanted = True
        # Each count has one thread that writes it.
        self._queued = self._called = 0

    def unsubscribe(self) -> None:
        self._wanted = False
        if self._pid == os.getpid():
            self._inner.unsubscribe()

    def checkpoint(self) -> Checkpoint:
        """The place after the last message that this subscription received."""

        async def read() -> Checkpoint:
            return self._inner.checkpoint()

        return run(read())

    def __iter__(self) -> Iterator[Message]:
        """Leaving the loop unsubscribes."""
        if self._pid != os.getpid():
            raise error_for("closed", "This subscription stayed with the parent process: subscribe again")
        return iterate(aiter(self._inner))

    def __enter__(self) -> "SyncSubscription":
        return self

    def __exit__(self, *_: object) -> None:
        self.unsubscribe()

    def _handed_over(self, name: str, callback: Callable[..., object]) -> Callable[..., None]:
        def call(*args: Any) -> None:
            self._called += 1
            if self._wanted or name == "on_end":
                callback(*args)

        def put(*args: Any) -> None:
            # A message can cause two callbacks.
            if name != "on_end" and self._queued - self._called >= 2 * self._inner.max_unread:
                return self._inner.end(
                    error_for("slow_consumer", f"Too many unread messages of {self.topic}")
                )
            self._queued += 1
            self._callbacks.put(call, *args)

        return put
