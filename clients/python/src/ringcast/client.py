import asyncio
import inspect
import json
import re
import ssl
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, cast

from .batch import Batch, wire_message
from .connection import Connection, ConnectionState, StateListener
from .credentials import Credentials, Token, TokenSource
from .errors import RingcastError, error_for
from .loops import Loops, LoopState
from .pipe.attempt import Attempt
from .pipe.link import PipeLink
from .pipe.relay import PipeResult, relay
from .producer import Producer
from .protocol import (
    HistoryPage,
    Marker,
    Message,
    OutgoingMessage,
    Presence,
    Receipt,
    StreamOutcome,
    present,
    to_json,
)
from .rest import Rest
from .run import Run
from .subscription.owner import ConnectionOwner
from .subscription.stream import Stream
from .subscription.subscription import SubscribeOptions, Subscription
from .timing import Timing
from .topic import stream_path, topic_path

if TYPE_CHECKING:
    from typing_extensions import Unpack

Format = Literal[
    "openai",
    "openai-responses",
    "anthropic",
    "gemini",
    "bedrock",
    "ollama",
    "ai-sdk",
    "gemini-interactions",
    "ag-ui",
    "ndjson",
    "text",
]


def check_options(options: Mapping[str, object]) -> None:
    if unknown := options.keys() - SubscribeOptions.__annotations__.keys():
        raise TypeError(f"subscribe() has no option {unknown.pop()!r}")
    if any(map(inspect.iscoroutinefunction, options.values())):
        raise TypeError("Callbacks must be plain functions. To await for each message, use `async for`")


class PubSubClient:
    """
    A Ringcast client. It connects when first subscribed, and stays connected until `close`.

    Threads, event loops and forked processes may share one. Each loop has its own connection.
    """

    def __init__(
        self,
        url: str,
        token: Token,
        *,
        timeout_s: float = 30,
        heartbeat_s: float = 15,
        min_backoff_s: float = 0.5,
        max_backoff_s: float = 15,
        on_state: StateListener | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        address = re.fullmatch(r"(?:ws|http)(s?://[^/?#\s]+[^?#\s]*?)(/ws)?/*", url)
        if address is None:
            raise error_for("invalid_request", "url must be a ws(s) or http(s) address with no query")
        if not token:
            raise error_for("unauthenticated", "token is required")
        timing = Timing(timeout_s, heartbeat_s, min_backoff_s, max_backoff_s)
        source = TokenSource(token)

        def make_state() -> LoopState:
            rest = Rest("http" + address[1], Credentials(source, timing), timing, tls)
            connection = Connection(rest, on_state)
            return LoopState(
                rest,
                connection,
                ConnectionOwner(connection, rest),
                PipeLink(rest),
                Producer(rest.credentials),
            )

        self._loops = Loops(make_state)

    @property
    def state(self) -> ConnectionState:
        nearest = self._loops.nearest()
        return nearest.connection.state if nearest else "idle"

    @property
    def error(self) -> RingcastError | None:
        """Why the client is reconnecting, or why it gave up."""
        nearest = self._loops.nearest()
        return nearest.connection.error if nearest else None

    def connect(self) -> None:
        """Starts connecting now. Calls made from here on share the connection."""
        self._loops.here().connection.start()

    async def close(self) -> None:
        """Ends this event loop's subscriptions and forgets the token. Pipes and requests run to their end."""
        here = self._loops.here()
        await here.connection.stop()
        await here.close_sockets()

    async def renew_token(self) -> None:
        """Puts a fresh token in force. A wildcard is never refused, so this is how it gains a topic."""
        await self._loops.here().connection.renew_token()

    async def request(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, Any] | None = None,
        body: Any = None,
        retry: bool = True,
        topics: Sequence[str] | None = None,
    ) -> Any:
        """Calls any REST route with this client's token, retries and errors."""
        here = self._loops.here()
        return await here.use(
            here.rest.request(method, path, query=query, body=body, retry=retry, topics=topics)
        )

    async def __aenter__(self) -> "PubSubClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def subscribe(self, topic: str, **options: "Unpack[SubscribeOptions]") -> Subscription:
        """Follows a topic or wildcard from now on. Needs a running event loop."""
        check_options(options)
        here = self._loops.here()
        subscription = Subscription(topic, cast(SubscribeOptions, present(**options)), here.owner)
        here.connection.add(subscription)
        return subscription

    async def stream(self, topic: str, stream_id: str, *, throttle_ms: int = 0) -> AsyncIterator[Stream]:
        """Yields one answer after each change, until it ends. It may have ended or not yet begun."""
        # Each state holds all before it, so a slow loop is given only the latest.
        latest: asyncio.Queue[Stream | RingcastError | None] = asyncio.Queue(1)

        def offer(item: Stream | RingcastError | None) -> None:
            if latest.full():
                latest.get_nowait()
            latest.put_nowait(item)

        subscription = self.subscribe(
            topic,
            since=0,
            filter={"data": {"stream_id": stream_id}},
            throttle_ms=throttle_ms,
            on_stream=offer,
            on_end=offer,
        )
        try:
            while isinstance(item := await latest.get(), Stream):
                yield item
                if item.status != "streaming":
                    return
        finally:
            subscription.unsubscribe()
        if item is not None:
            raise item

    async def publish(self, topic: str, message: OutgoingMessage) -> Receipt:
        """Lands once, even if it has to be sent again after a reconnect."""
        here = self._loops.here()
        return cast(Receipt, await here.producer.publish(wire_message(topic, message), here.send))

    async def update_presence(self, topic: str, update: Mapping[str, Any]) -> None:
        """Sets this client's status or metadata in a joined topic. It is restored after a reconnect."""
        await self.publish(topic, {"type": "presence.update", "data": dict(update)})

    def batch(self) -> Batch:
        return Batch(self.request)

    async def cancel(self, topic: str, stream_id: str, *, reason: str | None = None) -> StreamOutcome:
        """Stops a stream for everyone."""
        return cast(
            StreamOutcome,
            await self.request("DELETE", stream_path(topic, stream_id), query={"reason": reason}),
        )

    async def pipe(
        self,
        topic: str,
        source: object,
        *,
        id: str | None = None,
        format: Format | None = None,
        metadata: Mapping[str, Any] | None = None,
        cancel_unwatched_s: int | None = None,
        regenerate: bool | None = None,
        continue_: bool | None = None,
        single: bool | None = None,
        gather_s: float = 0.04,
    ) -> PipeResult:
        """
        Relays a provider's answer, across breaks of the link, and closes the provider's call on a cancel.

        `source` is a response or a stream of a provider's client, sync or async; any iterable of bytes,
        text or events; an awaitable of one of these; or a function that returns one.
        """
        # The copy fails now on what JSON cannot hold, and keeps a later opening from seeing changes.
        copy = None if metadata is None else json.loads(to_json(dict(metadata)))
        fields = present(id=id, format=format, metadata=copy, cancel_unwatched=cancel_unwatched_s)
        fields |= present(**{"regenerate": regenerate, "continue": continue_})
        here = self._loops.here()
        return await here.use(relay(here.rest, here.pipes, Attempt(topic, fields, gather_s, single), source))

    async def history(
        self, topic: str, *, since: float | None = None, before: str | None = None, limit: int | None = None
    ) -> HistoryPage:
        query = {"since": None if since is None else int(since), "before": before, "limit": limit}
        page: HistoryPage = await self.request("GET", f"{topic_path(topic)}/history", query=query)
        page["messages"] = [Message(envelope) for envelope in page["messages"]]
        return page

    async def presence(self, topic: str) -> Presence:
        found = await self.request("GET", f"{topic_path(topic)}/presence")
        return {"members": found.get("members", []), "count": found["count"]}

    async def start_run(
        self, topic: str, input: Any, *, agent_id: str | None = None, context: dict[str, Any] | None = None
    ) -> Run:
        """Asks the server's agent backend for an answer. It is never retried, since it could run twice."""
        body = {"input": input, **present(agent_id=agent_id, context=context)}
        accepted = await self.request("POST", f"{topic_path(topic)}/runs", body=body, retry=False)
        return Run(accepted["run_id"], topic, self)

    async def mark_read(
        self,
        topic: str,
        message_id: str | None = None,
        *,
        types: Sequence[str] = (),
        reader: str | None = None,
    ) -> Marker:
        """Moves the reader's marker forward to `message_id`, or to the newest message."""
        query = {"types": ",".join(types) or None, "reader": reader}
        marker: Marker = await self.request(
            "PUT", f"{topic_path(topic)}/marker", query=query, body=present(message_id=message_id)
        )
        return marker

    async def read_markers(
        self, *topics: str, types: Sequence[str] = (), reader: str | None = None
    ) -> list[Marker]:
        """The markers and unread counts of these topics or wildcards."""
        query = {"topics": ",".join(topics), "types": ",".join(types) or None, "reader": reader}
        markers: list[Marker] = (await self.request("GET", "/v1/markers", query=query, topics=topics))[
            "markers"
        ]
        return markers
