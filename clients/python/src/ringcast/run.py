from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .protocol import StreamStatus
from .subscription.stream import Stream
from .topic import path_segment, topic_path

if TYPE_CHECKING:
    from .client import PubSubClient


@dataclass(frozen=True)
class Run:
    """A run is a stream whose id is the run's. Iterating it follows the answer from its start to its end."""

    id: str
    topic: str
    _client: "PubSubClient" = field(repr=False)

    def __aiter__(self) -> AsyncIterator[Stream]:
        return self._client.stream(self.topic, self.id)

    async def cancel(self) -> StreamStatus:
        path = f"{topic_path(self.topic)}/runs/{path_segment(self.id)}"
        status: StreamStatus = (await self._client.request("DELETE", path))["status"]
        return status
