"""Anthropic's `tool_runner` yields each model call, and leaves out the tools' results between them."""

from collections.abc import AsyncIterator, Iterator
from typing import Any


class Turns:
    """The runner keeps the response that we ask for, so no tool runs twice."""

    def __init__(self, runner: Any) -> None:
        self._runner = runner
        #: The HTTP response that is being read, for a cancel to interrupt.
        self.http_response: Any = None

    def __iter__(self) -> Iterator[Any]:
        for turn in self._runner:
            is_streamed = hasattr(turn, "get_final_message")
            self.http_response = turn.response if is_streamed else None
            yield from turn if is_streamed else [turn]
            message = turn.get_final_message() if is_streamed else turn
            if message.stop_reason == "tool_use" and (results := self._runner.generate_tool_call_response()):
                yield results

    def close(self) -> None:
        self._runner.close()


async def async_turns(runner: Any) -> AsyncIterator[Any]:
    try:
        async for turn in runner:
            message = turn
            if hasattr(turn, "get_final_message"):
                async for event in turn:
                    yield event
                message = await turn.get_final_message()
            else:
                yield message
            if message.stop_reason == "tool_use" and (results := await runner.generate_tool_call_response()):
                yield results
    finally:
        await runner.close()
