"""Puts what a provider's SDK has parsed back in a form that the server reads."""

from typing import Any

from ..protocol import to_json

# Stream helpers add events of their own, which repeat the whole text so far. The server needs none of them.
_DERIVED_TYPES = {"text", "citation", "thinking", "signature", "input_json", "compaction"}
_DERIVED_PREFIXES = ("content.", "refusal.", "tool_calls.", "logprobs.")
_DERIVED_FIELDS = {"snapshot", "parsed"}


class Encoder:
    def __init__(self, format: str | None) -> None:
        self._format = format
        self._ending = b""
        self._framing: str | None = None

    def encode(self, item: Any) -> bytes:
        if isinstance(item, (bytes, bytearray, memoryview)):
            self._framing = "raw"
            return bytes(item)
        if isinstance(item, str) and self._format:
            self._framing = "raw"
            return item.encode()
        if isinstance(item, str):
            # Wrapped, so that text which looks like JSON or SSE is not taken for it.
            item = {"type": "token", "data": {"content": item}}
        event = item if isinstance(item, dict) else _wire_event(item)
        if event is None:
            return b""
        self._framing = "events"
        if "choices" in event:
            self._ending = b"data: [DONE]\n\n"
        return _frame(event)

    def end(self) -> bytes:
        return self._ending

    def fail(self, error: Exception) -> bytes | None:
        """The provider's own error as a last event, or None where the body can only be broken off."""
        body = getattr(error, "body", None)
        if not isinstance(body, dict) or self._framing == "raw" or self._format == "text":
            return None
        return _frame({"type": "error", "error": body.get("error", body)})


def _frame(event: dict[str, Any]) -> bytes:
    return f"data: {to_json(event)}\n\n".encode()


def _wire_event(item: Any) -> dict[str, Any] | None:
    if not hasattr(item, "model_dump"):
        raise TypeError(f"Cannot pipe a {type(item).__name__}: expected bytes, text or a provider's events")
    kind = getattr(item, "type", None) or ""
    if kind in _DERIVED_TYPES or kind.startswith(_DERIVED_PREFIXES):
        return None
    model = item.chunk if kind == "chunk" else item
    event: dict[str, Any] = model.model_dump(
        mode="json", by_alias=True, exclude_unset=True, exclude=_DERIVED_FIELDS, warnings=False
    )
    return event
