from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from ..protocol import Checkpoint, Frame, Message, present

# A wildcard can meet any number of topics. The watermark covers those that are forgotten or not sent.
_MAX_REMEMBERED = 10_000
_MAX_SENT = 1000


class Cursor:
    """Where a subscription stands."""

    def __init__(self, since: float | None, start: Checkpoint | None) -> None:
        self.since = None if since is None else int(since)
        self.watermark = start.get("watermark") if start else None
        self._positions = OrderedDict(start["positions"] if start else {})

    def checkpoint(self) -> Checkpoint:
        return {"positions": dict(list(self._positions.items())[-_MAX_SENT:]), "watermark": self.watermark}

    def request(self) -> Frame:
        """The fields of a `subscribe` that ask for what is missing."""
        # An empty `resume` would ask a wildcard for all its history.
        resume = self.checkpoint()["positions"] or None
        return present(since=self.since, resume=resume, resume_since=self.watermark)

    def has_seen(self, message: Message) -> bool:
        last = self._positions.get(message.topic)
        return last is not None and last["epoch"] == message.epoch and message.offset <= last["offset"]

    def advance(self, topic: str, to: Mapping[str, Any]) -> None:
        if "epoch" not in to:
            return
        self._positions[topic] = present(epoch=to["epoch"], offset=to["offset"], partial=to.get("partial"))
        self._positions.move_to_end(topic)
        if len(self._positions) > _MAX_REMEMBERED:
            self._positions.popitem(last=False)
