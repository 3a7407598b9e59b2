"""The shapes that cross the wire."""

import json
from typing import Any, Literal, TypedDict

Frame = dict[str, Any]
StreamStatus = Literal["streaming", "completed", "failed", "cancelled"]


class Message(dict[str, Any]):
    """An envelope. Its fields read as keys or as attributes, and it serializes as it came."""

    id: str
    topic: str
    type: str
    data: Any
    sender: dict[str, str]
    timestamp: int
    epoch: str | None
    offset: int | None
    ttl: int | None

    def __getattr__(self, name: str) -> Any:
        if name in self or name in ("epoch", "offset", "ttl"):
            return self.get(name)
        raise AttributeError(name)


class OutgoingMessage(TypedDict, total=False):
    type: str
    data: Any
    ttl: int
    transient: bool
    idempotency_key: str


class Receipt(TypedDict, total=False):
    id: str
    timestamp: int
    epoch: str
    offset: int


class Member(TypedDict, total=False):
    client_id: str
    user_id: str
    name: str
    avatar_url: str
    status: str
    metadata: dict[str, Any]
    joined_at: int
    last_seen: int


class Presence(TypedDict):
    members: list[Member]
    count: int


class Filter(TypedDict, total=False):
    types: list[str]
    data: dict[str, str | int | float | bool | None]


class Checkpoint(TypedDict):
    positions: dict[str, dict[str, Any]]
    watermark: int | None


class HistoryPage(TypedDict):
    messages: list[Message]
    has_more: bool
    gap: bool


class StreamOutcome(TypedDict, total=False):
    stream_id: str
    status: StreamStatus
    reason: str
    code: str
    message: str


class Marker(TypedDict):
    topic: str
    reader: str
    message_id: str | None
    unread: int
    #: Unread messages have left history, so `unread` is a lower bound.
    gap: bool


def present(**fields: Any) -> Frame:
    """The fields that have a value."""
    return {name: value for name, value in fields.items() if value is not None}


def to_json(value: Any) -> str:
    """Refuses NaN, which is not JSON, and leaves non-ASCII text unescaped to keep it small."""
    text = json.dumps(value, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
    # UTF-8 cannot hold half a surrogate pair. This turns one into its JSON escape.
    return text.encode("utf-8", "backslashreplace").decode()
