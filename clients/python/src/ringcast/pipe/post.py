import asyncio
import codecs
from collections.abc import AsyncIterator

from ..protocol import Frame, to_json
from ..rest import Rest
from ..topic import topic_path
from .attempt import Attempt

_FIRST_CHUNK_WAIT_S = 0.05


async def post(rest: Rest, attempt: Attempt) -> Frame:
    """Sends an attempt as the body of one request, where there is no WebSocket. It ends with that request."""
    changed = asyncio.Event()
    attempt.on_change = changed.set
    # The provider's status goes in the URL.
    while attempt.response is None and attempt.ending is None:
        await changed.wait()
        changed.clear()
    fields = {**attempt.fields, **(attempt.response or {}), "messages": True}
    query = {name: value if isinstance(value, str) else to_json(value) for name, value in fields.items()}
    # A body cannot be sent twice, so a token that may have expired is replaced beforehand.
    rest.credentials.expire()
    path = f"{topic_path(attempt.topic)}/streams"
    outcome: Frame = await rest.send("POST", path, query, _body(attempt, changed))
    return outcome


async def _body(attempt: Attempt, changed: asyncio.Event) -> AsyncIterator[bytes]:
    sent_bytes = 0
    if attempt.body.length == 0:
        await asyncio.sleep(_FIRST_CHUNK_WAIT_S)
    if attempt.body.length == 0:
        # aiohttp holds the headers back until there is a body. With this the stream can be stopped.
        yield codecs.BOM_UTF8
    while sent_bytes < attempt.body.length or attempt.ending is None:
        if piece := attempt.body.read(sent_bytes, attempt.body.length):
            sent_bytes += len(piece)
            attempt.set_sent(sent_bytes, keep=False)
            yield piece
        else:
            changed.clear()
            await changed.wait()
    if attempt.ending == "abort":
        # What the provider did say has time to leave.
        await asyncio.sleep(_FIRST_CHUNK_WAIT_S)
        raise ConnectionAbortedError("The source broke off")
