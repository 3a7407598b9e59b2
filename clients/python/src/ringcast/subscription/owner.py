import asyncio
from collections.abc import Callable

from ..connection import Connection
from ..errors import RingcastError
from ..rest import Rest
from ..topic import stream_path
from .stream import Stream
from .subscription import Subscription

# A backend that pipes comes back to a restarted host within this time, and writes its answer again.
_REBUILD_WAIT_S = 3


class ConnectionOwner:
    """Does for subscriptions the things that need the network."""

    def __init__(self, connection: Connection, rest: Rest) -> None:
        self._connection = connection
        self._rest = rest

    def remove(self, subscription: Subscription) -> None:
        self._connection.remove(subscription)

    async def wait(self, event: asyncio.Event, last_error: Callable[[], object]) -> None:
        connection = self._connection
        await self._rest.timing.limit(
            event.wait(), lambda: last_error() or connection.error, lambda: connection.busy_at
        )

    def when_lost(self, stream: Stream, then: Callable[[Stream], None]) -> None:
        async def look_up() -> None:
            await asyncio.sleep(_REBUILD_WAIT_S)
            try:
                await self._rest.request("GET", stream_path(stream.topic, stream.id))
            except RingcastError as error:
                if error.code == "not_found":
                    then(stream)

        self._connection.spawn(look_up())
