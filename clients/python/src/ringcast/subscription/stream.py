from dataclasses import dataclass, replace
from typing import Any

from ..protocol import Message, StreamStatus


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
    text: str = ""
    reasoning: str = ""
    tool_calls: tuple[ToolCall, ...] = ()
    metadata: Any = None
    finish_reason: str | None = None
    usage: dict[str, Any] | None = None
    error: dict[str, str] | None = None
    cancel_reason: str | None = None


def reduce_stream(stream: Stream, message: Message) -> Stream | None:
    """The stream after one more of its messages, or None if the type is not one of a stream's."""
    data = message.data
    match message.type:
        case "stream.start" | "stream.reset":
            return Stream(stream.id, stream.topic, metadata=data.get("metadata", stream.metadata))
        case "token":
            return replace(stream, text=join_delta(stream.text, data["content"]))
        case "reasoning":
            return replace(stream, reasoning=join_delta(stream.reasoning, data["content"]))
        case "tool.start" | "tool.input" | "tool.call" | "tool.result":
            return replace(stream, tool_calls=_reduce_tool_calls(stream.tool_calls, message))
        case "message.complete":
            ending = {"finish_reason": data.get("finish_reason"), "usage": data.get("usage")}
            return replace(stream, status="completed", text=data.get("content", stream.text), **ending)
        case "stream.error":
            return replace(stream, status="failed", error={key: data.get(key) for key in ("code", "message")})
        case "stream.cancelled":
            return replace(stream, status="cancelled", cancel_reason=data.get("reason"))
    return None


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


def join_delta(text: str, piece: str) -> str:
    """Two deltas can split a surrogate pair, which Python would keep as two broken characters."""
    if "\ud800" <= text[-1:] <= "\udbff" and "\udc00" <= piece[:1] <= "\udfff":
        return (
            text[:-1] + (text[-1] + piece[0]).encode("utf-16", "surrogatepass").decode("utf-16") + piece[1:]
        )
    return text + piece
