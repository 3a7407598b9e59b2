"""Reads a provider's stream, sync or async, and closes its call even while it is silent."""

import asyncio
import contextlib
import contextvars
import inspect
import socket
import threading
from collections.abc import AsyncGenerator, AsyncIterable, Iterable, Iterator
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

from .encoding import Encoder


async def read_provider(source: Any, encoder: Encoder) -> AsyncGenerator[bytes, None]:
    """Cancelling or closing this generator closes the provider's call."""
    if inspect.isawaitable(source):
        source = await source
    is_async = hasattr(source, "__aiter__") or hasattr(source, "__aenter__") or _has_async_body(source)
    async with contextlib.aclosing((_read_async if is_async else _read_sync)(source, encoder)) as chunks:
        async for chunk in chunks:
            yield chunk


def _http_response(stream: Any) -> Any:
    """The httpx response under a raw stream or a stream helper. OpenAI's helpers keep it private."""
    candidates = (getattr(stream, name, None) for name in ("response", "_response", "http_response"))
    return next((each for each in (*candidates, stream) if hasattr(each, "is_stream_consumed")), None)


def _has_async_body(source: Any) -> bool:
    return isinstance(getattr(_http_response(source), "stream", None), AsyncIterable)


def _unread_body(stream: Any) -> Any:
    """
    A raw stream's body is forwarded unchanged, keepalives and all. A helper is iterated instead, so that it
    still collects the final message for its caller.
    """
    response = _http_response(stream)
    if response is stream:
        return response
    return (
        None if response is None or response.is_stream_consumed or hasattr(stream, "until_done") else response
    )


async def _read_async(source: Any, encoder: Encoder) -> AsyncGenerator[bytes, None]:
    async with contextlib.AsyncExitStack() as stack:
        stream = await stack.enter_async_context(source) if hasattr(source, "__aenter__") else source
        if hasattr(stream, "aclose"):
            stack.push_async_callback(stream.aclose)
        body = _unread_body(stream)
        async for item in body.aiter_bytes() if body else stream:
            yield encoder.encode(item)


async def _read_sync(source: Any, encoder: Encoder) -> AsyncGenerator[bytes, None]:
    reader = _BlockingReader(source, encoder)
    try:
        while (chunk := await asyncio.wrap_future(reader.read())) is not None:
            yield chunk
    finally:
        reader.close()


class _BlockingReader:
    """Has a thread of its own: an answer takes minutes, and the loop's pool has only a few."""

    def __init__(self, source: Any, encoder: Encoder) -> None:
        self._source = self._stream = source
        self._encoder = encoder
        self._closed = False
        self._requests: SimpleQueue[Future[bytes | None] | None] = SimpleQueue()
        threading.Thread(target=contextvars.copy_context().run, args=(self._serve,), daemon=True).start()

    def read(self) -> "Future[bytes | None]":
        request: Future[bytes | None] = Future()
        # A running future cannot be cancelled under the thread that is about to complete it.
        request.set_running_or_notify_cancel()
        self._requests.put(request)
        return request

    def close(self) -> None:
        self._closed = True
        self._requests.put(None)
        _interrupt(_http_response(self._stream))

    def _serve(self) -> None:
        with contextlib.ExitStack() as stack:
            chunks = self._chunks(stack)
            while request := self._requests.get():
                try:
                    request.set_result(next(chunks, None))
                except Exception as error:
                    request.set_exception(error)

    def _chunks(self, stack: contextlib.ExitStack) -> Iterator[bytes]:
        if hasattr(self._source, "__enter__"):
            self._stream = stack.enter_context(self._source)
        elif hasattr(self._source, "close"):
            stack.callback(self._source.close)
        body = _unread_body(self._stream)
        items: Iterable[Any] = body.iter_bytes() if body else self._stream
        if not self._closed:
            yield from map(self._encoder.encode, [items] if isinstance(items, (str, bytes)) else items)


def _interrupt(response: Any) -> None:
    """Closing a socket neither wakes its reader nor tells the peer. Shutting it down does both."""
    # A closed response has given its connection back, and one over HTTP/2 shares it with other calls.
    if response is None or response.is_closed or response.http_version == "HTTP/2":
        return
    network = response.extensions.get("network_stream")
    connection = network and network.get_extra_info("socket")
    if isinstance(connection, socket.socket):
        with contextlib.suppress(OSError):
            # Not SSLSocket's own, which also drops the TLS state that the reading thread is using.
            socket.socket.shutdown(connection, socket.SHUT_RDWR)
