from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from .subscription.parts import join_delta


@dataclass(frozen=True)
class SpaceEntry:
    #: The `streamId` where there is one, so it stays the same when the persisted message takes over.
    key: str
    status: Literal["streaming", "completed", "failed", "persisted"] = "streaming"
    text: str = ""
    #: The arguments' JSON so far, for tools other than `send_message`.
    input: str = ""
    tool_name: str | None = None
    run_id: str | None = None
    entity_id: str | None = None
    message_id: str | None = None
    #: The user who published it, if one did.
    user_id: str | None = None


class SpaceTimeline:
    """A persisted message replaces the streaming entry with its `streamId`, whichever came first."""

    def __init__(self, limit: int = 1000) -> None:
        self._limit = limit
        self._entries: dict[str, SpaceEntry] = {}

    @property
    def entries(self) -> list[SpaceEntry]:
        """The newest `limit`, in the order they began."""
        return list(self._entries.values())

    def apply(self, event: Mapping[str, Any]) -> None:
        """Takes a native message of the space's topic, or an event of the dialect's SSE routes."""
        fields = _fields_of(event)
        key = fields.get("streamId") or fields.get("stream_id")
        if key is None and event["type"] == "smartSpace.message":
            key = fields.get("messageId") or fields.get("id") or event.get("id")
        if not isinstance(key, str):
            return
        entry = self._entry_for(key, event)
        if entry is None:
            return
        changed = None if entry.status == "persisted" else _changed(entry, event["type"], fields)
        if changed is None:
            return
        has_content = changed.text or changed.input or changed.status == "persisted"
        # A run has a stream of its own, with no tool and no text.
        if not (key in self._entries or fields.get("toolName") or has_content):
            return
        self._entries[key] = replace(
            changed,
            tool_name=fields.get("toolName", entry.tool_name),
            run_id=fields.get("runId", entry.run_id),
            entity_id=fields.get("entityId", fields.get("agentEntityId", entry.entity_id)),
        )
        if len(self._entries) > self._limit:
            del self._entries[next(iter(self._entries))]

    def _entry_for(self, key: str, event: Mapping[str, Any]) -> SpaceEntry | None:
        """A user changes only its own entries, and gives way to a service."""
        sender = event["sender"] if isinstance(event.get("sender"), Mapping) else {}
        user_id = sender.get("id") if sender.get("type") == "user" else None
        known = self._entries.get(key)
        if known is None:
            return SpaceEntry(key, user_id=user_id)
        # The server has checked the right to stop the stream that `stream_id` names.
        data = event["data"] if isinstance(event.get("data"), dict) else {}
        is_stop = event["type"] == "stream.cancelled" and data.get("stream_id") == key
        if known.user_id == user_id or is_stop or sender.get("type") == "system":
            return known
        return SpaceEntry(key) if user_id is None else None


def _fields_of(event: Mapping[str, Any]) -> dict[str, Any]:
    data = event["data"] if isinstance(event.get("data"), dict) else {}
    layers = (data.get("metadata"), data.get("data"), data, None if "topic" in event else event)
    return {name: value for layer in layers if isinstance(layer, Mapping) for name, value in layer.items()}


def _changed(entry: SpaceEntry, kind: str, fields: dict[str, Any]) -> SpaceEntry | None:
    match kind:
        case "smartSpace.message":
            message_id = fields.get("messageId", fields.get("id"))
            return replace(
                entry, status="persisted", text=fields.get("content", entry.text), message_id=message_id
            )
        case "stream.start" | "stream.reset" | "tool-call.start":
            return replace(entry, status="streaming", text="", input="")
        case "token":
            return replace(entry, text=join_delta(entry.text, fields["content"]))
        case "tool.input":
            return replace(entry, input=join_delta(entry.input, fields["content"]))
        case "tool-input-delta":
            text = join_delta(entry.text, fields.get("textDelta") or "")
            return replace(
                entry, text=text, input=join_delta(entry.input, fields.get("inputTextDelta") or "")
            )
        case "message.complete" | "tool-call.complete":
            return replace(entry, status="completed")
        case "stream.error" | "stream.cancelled" | "tool-call.error":
            return replace(entry, status="failed")
    return None
