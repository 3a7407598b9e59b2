import json
import os
import uuid
from collections.abc import Iterator
from typing import Any

from openai import OpenAI

from store import Json, refund_order, search_help

INSTRUCTIONS = "You help the customers of a shop. Search its help pages before you answer."
MAX_STEPS = 5

openai = OpenAI(api_key=os.environ.get("OPENAI_API_KEY") or "none")


def describe(name: str, description: str, field: str) -> Any:
    parameters = {"type": "object", "properties": {field: {"type": "string"}}, "required": [field]}
    return {
        "type": "function",
        "function": {"name": name, "description": description, "parameters": parameters},
    }


TOOLS = [
    describe("search_help", "Search the shop's help pages", "query"),
    describe("refund_order", "Refund an order", "order"),
]


def answer(user: str, messages: list[Json]) -> Iterator[Json]:
    """Nothing here knows of Ringcast: it yields the chunks of the AI SDK's UI message stream."""
    prompt: list[Any] = [{"role": "system", "content": INSTRUCTIONS}, *prompt_of(messages)]
    yield {"type": "start"}
    for part in messages[-1]["parts"]:
        if part.get("state") == "approval-responded":
            call_id, output = part["toolCallId"], None
            if part["approval"]["approved"]:
                output = refund_order(user, part["input"]["order"])
                yield {"type": "tool-output-available", "toolCallId": call_id, "output": output}
            else:
                yield {"type": "tool-output-denied", "toolCallId": call_id}
            prompt += exchange(call_id, "refund_order", part["input"], output)

    for _ in range(MAX_STEPS):
        yield {"type": "start-step"}
        with openai.chat.completions.stream(
            model=os.environ["OPENAI_MODEL"], messages=prompt, tools=TOOLS
        ) as stream:
            yield {"type": "text-start", "id": "text"}
            for event in stream:
                if event.type == "content.delta":
                    yield {"type": "text-delta", "id": "text", "delta": event.delta}
            yield {"type": "text-end", "id": "text"}
            reply = stream.get_final_completion().choices[0].message
        if reply.content:
            prompt.append({"role": "assistant", "content": reply.content})
        calls = reply.tool_calls or []
        for call in calls:
            name, given = call.function.name, json.loads(call.function.arguments)
            yield {"type": "tool-input-available", "toolCallId": call.id, "toolName": name, "input": given}
            if name == "refund_order":
                yield {
                    "type": "tool-approval-request",
                    "toolCallId": call.id,
                    "approvalId": str(uuid.uuid4()),
                }
                continue
            pages = search_help(given["query"])
            yield {"type": "tool-output-available", "toolCallId": call.id, "output": pages}
            for page in pages:
                yield {
                    "type": "source-url",
                    "sourceId": page["url"],
                    "url": page["url"],
                    "title": page["title"],
                }
            prompt += exchange(call.id, name, given, pages)
        yield {"type": "finish-step"}
        if not calls or any(call.function.name == "refund_order" for call in calls):
            break
    yield {"type": "finish"}


def prompt_of(messages: list[Json]) -> Iterator[Json]:
    for message in messages:
        for part in message["parts"]:
            if part["type"] == "text" and part["text"]:
                yield {"role": message["role"], "content": part["text"]}
            elif part.get("state") in ("output-available", "output-denied"):
                name = part["type"].removeprefix("tool-")
                yield from exchange(part["toolCallId"], name, part["input"], part.get("output"))


def exchange(call: str, name: str, given: Json, output: object) -> list[Json]:
    """A tool call and its result, as the model wants them back. No output means that the user declined."""
    function = {"name": name, "arguments": json.dumps(given)}
    return [
        {"role": "assistant", "tool_calls": [{"id": call, "type": "function", "function": function}]},
        {
            "role": "tool",
            "tool_call_id": call,
            "content": "Declined" if output is None else json.dumps(output),
        },
    ]
