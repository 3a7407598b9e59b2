"""Reads a provider's stream, sync or async, and closes its call even while it is silent."""

import asyncio
import contextlib
import contextvars
import functools
import inspect
import socket
import threading
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Iterable, Iterator
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

from .encoding import Encoder
from .runners import Turns, async_turns


def _in_new_thread(read: Callable[[], object]) -> None:
    threading.Thread(target=read, daemon=True).start()


#: Finds a blocking source its thread. The synchronous client lends that of its caller.
start_reader: contextvars.ContextVar[Callable[[Callable[[], object]], None]] = contextvars.ContextVar(
    "start_reader", default=_in_new_thread
)


class Source:
    """A provider's answer, as the body that the server is to read."""

    def __init__(self, source: Any, format: str | None) -> None:
        self.format = format
        #: Of the provider's HTTP response. A source that is no response has succeeded so far.
        self.status = 200
        self.content_type: str | None = None
        #: Whether it is one response, and so whole at its format's ending even if it stays open, if known.
        self.single: bool | None = None
        self._encoder = Encoder(format)
        self._chunks = self._read(source)

    async def read(self) -> bytes | None:
        """
        The next piece, which may be empty, or None at the end. An error that the provider reported becomes
        the last piece. Any other is raised, and the body is then to be broken off.
        """
        return await anext(self._chunks, None)

    async def _read(self, source: Any) -> AsyncGenerator[bytes, None]:
        """The first piece is empty, and says that the provider has answered."""
        try:
            source = await source if inspect.isawaitable(source) else source
            if hasattr(source, "generate_tool_call_response"):
                self.single = False
            source = _stream_in(source)
            read = self._read_async if _is_async(source) else self._read_sync
            async with contextlib.aclosing(read(source)) as chunks:
                async for chunk in chunks:
                    yield chunk
        except Exception as error:
            if (ending := self._encoder.fail(error)) is None:
                raise
            yield b""
            yield ending

    async def _read_async(self, source: Any) -> AsyncGenerator[bytes, None]:
        async with contextlib.AsyncExitStack() as stack:
            stream = await stack.enter_async_context(source) if hasattr(source, "__aenter__") else source
            if hasattr(stream, "aclose"):
                stack.push_async_callback(stream.aclose)
            response = self._note_response(stream)
            yield b""
            if hasattr(response, "aiter_bytes"):
                stream = response.aiter_bytes()
            elif hasattr(getattr(response, "content", None), "iter_any"):
                stream = response.content.iter_any()
            async for item in stream:
                yield self._encoder.encode(item)

    async def _read_sync(self, source: Any) -> AsyncGenerator[bytes, None]:
        reader = _BlockingReader(source, self)
        try:
            while (chunk := await asyncio.wrap_future(reader.read())) is not None:
                yield chunk
        finally:
            reader.close()

    def _note_response(self, stream: Any) -> Any:
        """
        The HTTP response whose body is to be forwarded unchanged, keepalives and all, if there is one.
        A helper is iterated instead, so that it still collects the final message for its caller.
        """
        response = _http_response(stream)
        if response is None:
            response = stream
        elif response is not stream and (response.is_stream_consumed or hasattr(stream, "until_done")):
            self.single = True
            return None
        status = getattr(response, "status_code", getattr(response, "status", None))
        if not isinstance(status, int) or not hasattr(response, "headers"):
            return None
        self.status, self.content_type = status, response.headers.get("content-type")
        self.single = True
        return response


@contextlib.asynccontextmanager
async def open_source(source: Any, format: str | None = None) -> AsyncIterator[Source]:
    """Enters once the provider has answered. Leaving, or being cancelled, closes the provider's call."""
    opened = Source(source, format)
    async with contextlib.aclosing(opened._chunks):
        await opened.read()
        yield opened


def _stream_in(source: Any) -> Any:
    """Takes the stream out of boto3's response, and makes one of a whole answer."""
    if isinstance(source, dict) and "ResponseMetadata" in source:
        source = source.get("stream", source.get("body", source))
    if hasattr(source, "generate_tool_call_response"):
        return async_turns(source) if hasattr(source, "__aiter__") else Turns(source)
    if isinstance(source, (str, bytes, dict)) or hasattr(source, "model_dump"):
        return [source]
    readable = ("__iter__", "__aiter__", "__enter__", "__aenter__", "iter_bytes")
    if not any(hasattr(source, method) for method in readable):
        expected = "a response, a provider's stream or answer, an iterable, or a string"
        raise TypeError(f"Cannot pipe a value of the type {type(source).__name__}: expected {expected}")
    return source


def _http_response(stream: Any) -> Any:
    """The httpx response under a raw stream or a stream helper. OpenAI's helpers keep it private."""
    candidates = (getattr(stream, name, None) for name in ("response", "_response", "http_response"))
    return next((each for each in (*candidates, stream) if hasattr(each, "is_stream_consumed")), None)


def _is_async(source: Any) -> bool:
    body = getattr(_http_response(source), "stream", None)
    return hasattr(source, "__aiter__") or hasattr(source, "__aenter__") or isinstance(body, AsyncIterable)


class _BlockingReader:
    """Has a thread of its own: an answer takes minutes, and the loop's pool has only a few."""

    def __init__(self, source: Any, owner: Source) -> None:
        self._source = self._stream = source
        self._owner = owner
        self._closed = False
        self._requests: SimpleQueue[Future[bytes | None] | None] = SimpleQueue()
        start_reader.get()(functools.partial(contextvars.copy_context().run, self._serve))

    def read(self) -> "Future[bytes | None]":
        request: Future[bytes | None] = Future()
        # A running future cannot be cancelled under the thread that is about to complete it.
        request.set_running_or_notify_cancel()
        self._requests.put(request)
        return request

    def close(self) -> None:
        self._closed = True
        self._requests.put(None)
        _interrupt(self._stream)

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
        response = self._owner._note_response(self._stream)
        yield b""
        items: Iterable[Any] = self._stream
        if hasattr(response, "iter_bytes"):
            items = response.iter_bytes()
        elif hasattr(response, "iter_content"):
            items = response.iter_content(None)
        if not self._closed:
            yield from map(self._owner._encoder.encode, items)


def _interrupt(stream: Any) -> None:
    """Closing a socket neither wakes its reader nor tells the peer. Shutting it down does both."""
    response = _http_response(stream)
    if response is None:
        # Under boto3 and requests there is urllib3, which refuses once it has given its connection back.
        raw: Any = getattr(stream, "_raw_stream", getattr(stream, "raw", None))
        with contextlib.suppress(AttributeError, OSError, RuntimeError, ValueError):
            raw.shutdown()
        return
    # A closed response has given its connection back, and one over HTTP/2 shares it with other calls.
    if response.is_closed or response.http_version == "HTTP/2":
        return
    network = response.extensions.get("network_stream")
    connection = network and network.get_extra_info("socket")
    if isinstance(connection, socket.socket):
        with contextlib.suppress(OSError):
            # Not SSLSocket's own, which also drops the TLS state that the reading thread is using.
            socket.socket.shutdown(connection, socket.SHUT_RDWR)
