import asyncio
from typing import Any

from ..errors import log
from ..protocol import Frame, Message
from ..rest import Rest
from ..subscription.stream import Stream, reduce_stream
from .attempt import Attempt
from .link import PipeLink
from .post import post

# How long a pipe that is cancelled waits to tell the server, in case its loop is about to end.
_FAREWELL_S = 0.5
_LEFT_OPEN = (
    "Completed a stream whose source went silent after a model call's ending. Give pipe single=True if that "
    "is all, or single=False if another call may follow."
)


class PipeResult(dict[str, Any]):
    """`stream_id` and `status`, with `reason`, or `code` and `message`."""

    #: What readers were shown, to be saved. None only if the server no longer has it.
    answer: Stream | None = None


async def relay(rest: Rest, link: PipeLink, attempt: Attempt, source: object) -> PipeResult:
    """Reads the provider in one task and carries it in another, so neither can hide the other."""

    async def carry() -> Frame:
        return await link.carry(attempt) or await post(rest, attempt)

    reading = asyncio.create_task(attempt.read(source))
    carrying = asyncio.create_task(carry())
    try:
        await asyncio.wait((carrying,))
        if attempt.ending is not None:
            # The provider's call is closing, and its failure counts before the server's word.
            await reading
        result = _result_of(carrying.result())
        if result["status"] == "completed" and attempt.is_left_open:
            log.warning(_LEFT_OPEN)
        return result
    finally:
        reading.cancel()
        attempt.end("abort")
        if attempt.sent_bytes is not None:
            await asyncio.wait((carrying,), timeout=_FAREWELL_S)
        carrying.cancel()
        await asyncio.gather(reading, carrying, return_exceptions=True)


def _result_of(ended: Frame) -> PipeResult:
    result = PipeResult({name: ended[name] for name in ended if name not in ("type", "ref", "messages")})
    for envelope in ended.get("messages", ()):
        stream = result.answer or Stream(ended["stream_id"], envelope["topic"])
        result.answer = reduce_stream(stream, Message(envelope)) or stream
    return result
