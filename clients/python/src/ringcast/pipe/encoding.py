"""Puts what a provider's SDK has parsed back in a form that the server reads."""

import base64
import json
from collections.abc import Mapping
from typing import Any

# Stream helpers add events of their own, which repeat the whole text so far. The server needs none of them.
_DERIVED_TYPES = {"text", "citation", "thinking", "signature", "input_json", "compaction"}
_DERIVED_PREFIXES = ("content.", "refusal.", "tool_calls.", "logprobs.")
# Google's client also adds the HTTP headers, and the whole conversation.
_DERIVED_FIELDS = {"snapshot", "parsed", "sdk_http_response", "automatic_function_calling_history"}


class Encoder:
    def __init__(self, format: str | None) -> None:
        self._format = format
        self._is_raw = format == "text"

    def encode(self, item: Any) -> bytes:
        if isinstance(item, (bytes, bytearray, memoryview)):
            self._is_raw = True
            return bytes(item)
        if isinstance(item, str) and self._format:
            self._is_raw = True
            return item.encode()
        if isinstance(item, str):
            # Wrapped, so that text which looks like JSON or SSE is not taken for it.
            item = {"type": "token", "data": {"content": item}}
        event = item if isinstance(item, dict) else _wire_event(item)
        if event is None:
            return b""
        self._is_raw = self._format == "text"
        return _frame(event)

    def fail(self, error: Exception) -> bytes | None:
        """The provider's own error as a last event, or None where the body can only be broken off."""
        said = _provider_error(error)
        # After raw bytes, an event could land inside another, or be shown as text.
        return None if said is None or self._is_raw else _frame({"type": "error", "error": said})


def _provider_error(error: Any) -> Mapping[str, Any] | None:
    """None for an error that is the application's, which is not for readers to see."""
    response = getattr(error, "response", None)
    if isinstance(response, dict) and isinstance(aws := response.get("Error"), dict):
        return {"code": aws.get("Code"), "message": aws.get("Message") or str(error)}
    has_status = isinstance(getattr(error, "status_code", getattr(error, "code", None)), int)
    # OpenAI and Anthropic, Google, and Ollama.
    for field in ("body", "details", "error") if has_status else ("body",):
        body = getattr(error, field, None)
        said = body.get("error", body) if isinstance(body, dict) else body
        if isinstance(said, dict):
            return said
        if isinstance(said, str) and (has_status or said is not body):
            return {"message": said}
    return {"message": str(error)} if has_status and hasattr(error, "body") else None


def _frame(event: Mapping[str, Any]) -> bytes:
    text = json.dumps(event, ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_as_json)
    # Half of a surrogate pair, which a provider may end a delta with, stays the escape that it came as.
    return f"data: {text}\n\n".encode(errors="backslashreplace")


def _as_json(value: Any) -> Any:
    if isinstance(value, (bytes, bytearray)):
        return base64.b64encode(value).decode()
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json", by_alias=True)
    raise TypeError(f"Cannot pipe an event that holds a {type(value).__name__}")


def _wire_event(item: Any) -> dict[str, Any] | None:
    if not hasattr(item, "model_dump"):
        raise TypeError(f"Cannot pipe a {type(item).__name__}: expected bytes, text or a provider's events")
    kind = getattr(item, "type", None) or ""
    if kind in _DERIVED_TYPES or kind.startswith(_DERIVED_PREFIXES):
        return None
    model = item.chunk if kind == "chunk" else item
    # AG-UI's events have their type as a default, and None for what the wire leaves out.
    is_ag_ui = kind.isupper()
    event: dict[str, Any] = model.model_dump(
        mode="json",
        by_alias=True,
        exclude_unset=not is_ag_ui,
        exclude_none=is_ag_ui,
        exclude=None if is_ag_ui else _DERIVED_FIELDS,
        warnings=False,
    )
    return event
