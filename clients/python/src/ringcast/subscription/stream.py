from dataclasses import dataclass, replace
from typing import Any

from ..protocol import Message, StreamStatus
from .parts import Part, join_delta, shown, with_part

_NOT_OF_A_CALL = ("stream_id", "origin", "index", "call_id", "part_id", "part", "content")


@dataclass(frozen=True)
class ToolCall:
    id: str
    name: str
    #: The arguments' JSON as far as it has come.
    input: str = ""
    #: Set once the call is whole.
    arguments: Any = None
    result: Any = None
    error: Any = None


@dataclass(frozen=True)
class Stream:
    """One model answer so far."""

    id: str
    topic: str
    status: StreamStatus = "streaming"
    #: For showing: the text parts, with a blank line where a step or a tool call comes between two.
    text: str = ""
    reasoning: str = ""
    #: The calls that are the application's to run.
    tool_calls: tuple[ToolCall, ...] = ()
    metadata: Any = None
    finish_reason: str | None = None
    usage: dict[str, Any] | None = None
    error: dict[str, str] | None = None
    cancel_reason: str | None = None
    #: The exact join of the tokens.
    content: str = ""
    parts: tuple[Part, ...] = ()
    #: The step that a new part belongs to.
    step: int = 0
    #: What else the provider said of why it finished.
    details: Any = None


def reduce_stream(stream: Stream, message: Message) -> Stream | None:
    """The stream after one more of its messages, or None if the type is not one of a stream's."""
    data = message.data
    match message.type:
        case "stream.start" | "stream.reset":
            return Stream(stream.id, stream.topic, metadata=data.get("metadata", stream.metadata))
        case "token":
            text = {"type": "text", "id": data.get("part_id")}
            return _changed(stream, message, text, content=join_delta(stream.content, data["content"]))
        case "reasoning":
            return _changed(stream, message, {"type": "reasoning", "id": data.get("part_id")})
        case "tool.start" | "tool.input" | "tool.call" | "tool.result":
            fields = {name: value for name, value in data.items() if name not in _NOT_OF_A_CALL}
            tool = {"type": "tool", "id": data["call_id"], **fields}
            return _changed(stream, message, tool, tool_calls=_reduce_tool_calls(stream.tool_calls, message))
        case "part.input":
            return _changed(stream, message, {"type": "tool", "id": data.get("part_id")})
        case "part.add" | "part.update" if isinstance(data.get("part"), dict) and "type" in data["part"]:
            return _changed(stream, message, data["part"])
        case "step.start" if stream.parts:
            return replace(stream, step=stream.parts[-1]["step"] + 1)
        case "step.reset":
            return _without_step(stream)
        case "message.complete":
            ending = {name: data.get(name) for name in ("finish_reason", "usage", "details")}
            return replace(_with_content(stream, data.get("content")), status="completed", **ending)
        case "stream.error":
            return replace(stream, status="failed", error={key: data.get(key) for key in ("code", "message")})
        case "stream.cancelled":
            return replace(stream, status="cancelled", cancel_reason=data.get("reason"))
    return None


def _changed(stream: Stream, message: Message, change: Part, **changes: Any) -> Stream:
    is_new = message.type in ("tool.start", "part.add")
    piece = message.data.get("content")
    parts = with_part(stream.parts, stream.step, change, is_new, piece if isinstance(piece, str) else "")
    if change.get("type") in ("text", "reasoning"):
        changes[change["type"]] = shown(parts, change["type"])
    return replace(stream, parts=parts, **changes)


def _with_parts(stream: Stream, parts: tuple[Part, ...], **changes: Any) -> Stream:
    return replace(
        stream, parts=parts, text=shown(parts, "text"), reasoning=shown(parts, "reasoning"), **changes
    )


def _without_step(stream: Stream) -> Stream:
    kept = tuple(part for part in stream.parts if part["step"] < stream.step)
    withdrawn = sum(len(part["text"]) for part in stream.parts[len(kept) :] if part["type"] == "text")
    calls = tuple(call for call in stream.tool_calls if any(part.get("id") == call.id for part in kept))
    return _with_parts(
        stream, kept, content=stream.content[: len(stream.content) - withdrawn], tool_calls=calls
    )


def _with_content(stream: Stream, content: object) -> Stream:
    """An ending's own text stands, where the producer sent no tokens or the reader missed some."""
    if not isinstance(content, str) or content == stream.content:
        return stream
    parts = tuple(part for part in stream.parts if part["type"] != "text")
    if content:
        parts += ({"type": "text", "step": stream.step, "text": content},)
    return _with_parts(stream, parts, content=content)


def _reduce_tool_calls(earlier: tuple[ToolCall, ...], message: Message) -> tuple[ToolCall, ...]:
    data = message.data
    calls = {call.id: call for call in earlier}
    call = calls.get(data["call_id"]) or ToolCall(data["call_id"], data.get("name", ""))
    if message.type == "tool.input":
        call = replace(call, input=join_delta(call.input, data["content"]))
    elif message.type == "tool.call":
        call = replace(call, arguments=data.get("arguments"))
    elif message.type == "tool.result":
        call = replace(call, result=data.get("result"), error=data.get("error"))
    return tuple({**calls, call.id: call}.values())
