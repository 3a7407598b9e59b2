import asyncio
import codecs
import contextlib
from collections.abc import AsyncIterator
from typing import Any

from ..protocol import Frame, StreamOutcome
from ..rest import Rest
from ..topic import topic_path
from .provider import open_source

_MAX_UNSENT_CHUNKS = 16
_FIRST_CHUNK_WAIT_S = 0.05
_DRAIN_WAIT_S = 1


async def relay(rest: Rest, topic: str, source: Any, query: Frame) -> StreamOutcome:
    """Reads the provider in one task and the server's answer in another, so neither can hide the other."""
    chunks: asyncio.Queue[bytes | None] = asyncio.Queue(_MAX_UNSENT_CHUNKS)
    opened = asyncio.Event()
    pump = asyncio.create_task(_pump(source, query, opened, chunks))
    upload = asyncio.create_task(_upload(rest, topic, query, opened, chunks))
    try:
        await asyncio.wait((pump, upload), return_when=asyncio.FIRST_COMPLETED)
        if pump.done() and pump.exception():
            # Lets what the provider did say reach the readers, before the request is broken off.
            await asyncio.wait((upload,), timeout=_FIRST_CHUNK_WAIT_S)
            pump.result()
        outcome = await upload
        if outcome["status"] == "completed":
            # A provider that is read to its end keeps its connection for the next call.
            await asyncio.wait((pump,), timeout=_DRAIN_WAIT_S)
        return outcome
    finally:
        pump.cancel()
        upload.cancel()
        await asyncio.gather(pump, upload, return_exceptions=True)


async def _upload(
    rest: Rest, topic: str, query: Frame, opened: asyncio.Event, chunks: asyncio.Queue[bytes | None]
) -> StreamOutcome:
    with contextlib.suppress(asyncio.TimeoutError):
        await asyncio.wait_for(opened.wait(), _FIRST_CHUNK_WAIT_S)
    # A body cannot be sent twice, so a token that may have expired is replaced beforehand.
    rest.credentials.expire()
    outcome: StreamOutcome = await rest.send("POST", f"{topic_path(topic)}/streams", query, _body(chunks))
    return outcome


async def _pump(
    source: Any, query: Frame, opened: asyncio.Event, chunks: asyncio.Queue[bytes | None]
) -> None:
    async with open_source(source, query["format"]) as provider:
        query.update(status=provider.status, content_type=provider.content_type)
        opened.set()
        while (chunk := await provider.read()) is not None:
            await chunks.put(chunk)
    await chunks.put(None)


async def _body(chunks: asyncio.Queue[bytes | None]) -> AsyncIterator[bytes]:
    try:
        chunk = await asyncio.wait_for(chunks.get(), _FIRST_CHUNK_WAIT_S)
    except asyncio.TimeoutError:
        # aiohttp holds the headers back until there is a body. A byte-order mark opens the stream, so that it
        # can be cancelled before the provider has said anything.
        chunk = codecs.BOM_UTF8
    while chunk is not None:
        if chunk:
            yield chunk
        chunk = await chunks.get()
