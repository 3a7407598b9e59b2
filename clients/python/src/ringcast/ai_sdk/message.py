import copy
from typing import Any

from ..subscription.stream import Stream

Json = dict[str, Any]

_INTERRUPTIONS = {"cancelled": "stopped", "failed": "failed"}


def ui_message(answer: Stream, continued: Json | None) -> Json:
    """An answer as the AI SDK's message, which goes on from `continued` if there is one."""
    message = copy.deepcopy(continued) or {"id": answer.id, "role": "assistant", "parts": []}
    earlier_calls = {part["toolCallId"]: part for part in message["parts"] if "toolCallId" in part}
    if isinstance(message.get("metadata"), dict) and message["metadata"].get("interrupted"):
        message["metadata"]["interrupted"] = None
    step = None
    parts: list[Json] = [dict(part) for part in answer.parts]
    for part in parts:
        if part["type"] == "metadata":
            message["metadata"] = _merged(message.get("metadata"), part["data"])
        elif part["type"] == "tool" and part["id"] in earlier_calls:
            _settle(earlier_calls[part["id"]], part)
        elif shown := _ui_part(part, is_cut=answer.status != "completed" and part is parts[-1]):
            if part["step"] != step:
                message["parts"].append({"type": "step-start"})
                step = part["step"]
            message["parts"].append({name: value for name, value in shown.items() if value is not None})
    if answer.status in _INTERRUPTIONS:
        message["metadata"] = _merged(message.get("metadata"), {"interrupted": _INTERRUPTIONS[answer.status]})
    return message


def _ui_part(part: Json, is_cut: bool) -> Json | None:
    kind, get = part["type"], part.get
    # The AI SDK's `providerMetadata` is an object for each provider. A provider's own `details` are not.
    details = get("details")
    fits = isinstance(details, dict) and details and all(isinstance(own, dict) for own in details.values())
    common = {"providerMetadata": details if fits else None}
    if kind in ("text", "reasoning"):
        return {"type": kind, "text": part["text"], "state": "streaming" if is_cut else "done", **common}
    if kind == "tool":
        call = {"type": f"tool-{get('name')}", "toolCallId": part["id"], "input": get("arguments")}
        call["state"] = "input-available" if "arguments" in part else "input-streaming"
        return _settle({**call, "providerExecuted": get("provider_executed")}, part)
    if kind == "source" and get("url"):
        return {
            "type": "source-url",
            "sourceId": get("id") or get("url"),
            "url": get("url"),
            "title": get("title"),
            **common,
        }
    if kind == "source":
        names = {"sourceId": get("id") or "", "title": get("title") or "", "filename": get("filename")}
        return {"type": "source-document", "mediaType": get("media_type") or "text/plain", **names, **common}
    if kind == "file":
        return {"type": "file", "url": part["url"], "mediaType": part["media_type"], **common}
    if kind == "data":
        return {"type": f"data-{part['name']}", "id": get("id"), "data": part["data"]}
    return None


def _settle(call: Json, part: Json) -> Json:
    """Gives a tool call the state that it has come to."""
    if "approval" in part:
        call["approval"] = {**call.get("approval", {}), **part["approval"]}
        call["state"] = "approval-responded" if "approved" in call["approval"] else "approval-requested"
    if "error" in part and call.get("approval", {}).get("approved") is False:
        call["state"] = "output-denied"
    elif "error" in part:
        call.update(state="output-error", errorText=str(part["error"]))
    elif "result" in part:
        call.update(state="output-available", output=part["result"])
    return call


def _merged(before: Any, change: Any) -> Any:
    if not (isinstance(before, dict) and isinstance(change, dict)):
        return change
    return {**before, **{name: _merged(before.get(name), value) for name, value in change.items()}}
