import asyncio
import functools
import inspect
import ssl
import weakref
from collections.abc import Callable, Coroutine, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar, cast

from ..batch import BaseBatch
from ..client import PubSubClient, check_options
from ..connection import ConnectionState, StateListener
from ..credentials import Token, TokenRequest, taking_request
from ..errors import RingcastError
from ..protocol import Receipt, StreamStatus
from ..run import Run
from ..subscription.stream import Stream
from ..subscription.subscription import SubscribeOptions
from .background import background_loop, run
from .callbacks import CallbackThread
from .subscription import SyncSubscription, iterate

if TYPE_CHECKING:
    from typing_extensions import Unpack

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def _blocking(
    method: Callable[Concatenate[PubSubClient, Parameters], Coroutine[Any, Any, Result]],
) -> Callable[Concatenate["SyncPubSubClient", Parameters], Result]:
    @functools.wraps(method)
    def call(self: "SyncPubSubClient", /, *args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        return run(method(self._client, *args, **kwargs))

    return call


def _off_the_loop(token: Token) -> Token:
    """A token function may block, and Django refuses a query in a thread that runs an event loop."""
    if not callable(token):
        return token
    function = taking_request(token)

    async def fetch(request: TokenRequest) -> str | None:
        given = await asyncio.to_thread(function, request)
        return await given if inspect.isawaitable(given) else given

    return fetch


class SyncBatch(BaseBatch):
    """Collects messages and sends them on commit. `with` commits, or rolls back on an exception."""

    def commit(self) -> list[Receipt]:
        """Safe to call again after a failure: what has landed does not land twice."""
        return run(self._commit())

    def __enter__(self) -> "SyncBatch":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None:
            self.commit()
        else:
            self.rollback()


@dataclass(frozen=True)
class SyncRun:
    """Iterating it follows the answer from its start to its end."""

    id: str
    topic: str
    _run: Run = field(repr=False)

    def __iter__(self) -> Iterator[Stream]:
        return iterate(aiter(self._run))

    def cancel(self) -> StreamStatus:
        return run(self._run.cancel())


class SyncPubSubClient:
    """`PubSubClient` with calls that block. Threads may share one, and it may be made before a fork."""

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
        self._callbacks = CallbackThread()
        self._client = PubSubClient(
            url,
            _off_the_loop(token),
            timeout_s=timeout_s,
            heartbeat_s=heartbeat_s,
            min_backoff_s=min_backoff_s,
            max_backoff_s=max_backoff_s,
            on_state=on_state and functools.partial(self._callbacks.put, on_state),
            tls=tls,
        )
        weakref.finalize(self, _release, self._client).atexit = False

    publish = _blocking(PubSubClient.publish)
    update_presence = _blocking(PubSubClient.update_presence)
    cancel = _blocking(PubSubClient.cancel)
    pipe = _blocking(PubSubClient.pipe)
    history = _blocking(PubSubClient.history)
    presence = _blocking(PubSubClient.presence)
    mark_read = _blocking(PubSubClient.mark_read)
    read_markers = _blocking(PubSubClient.read_markers)
    request = _blocking(PubSubClient.request)
    renew_token = _blocking(PubSubClient.renew_token)
    close = _blocking(PubSubClient.close)

    @property
    def state(self) -> ConnectionState:
        return self._client.state

    @property
    def error(self) -> RingcastError | None:
        """Why the client is reconnecting, or why it gave up."""
        return self._client.error

    def __enter__(self) -> "SyncPubSubClient":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def connect(self) -> None:
        """Starts connecting now. Calls made from here on share the connection."""

        async def start() -> None:
            self._client.connect()

        run(start())

    def subscribe(self, topic: str, **options: "Unpack[SubscribeOptions]") -> SyncSubscription:
        """Returns once the server has confirmed. Callbacks run in order, in one thread of the client's."""
        check_options(options)
        subscription = SyncSubscription(topic, self._callbacks)
        handed_over = {
            name: subscription._handed_over(name, value) if callable(value) else value
            for name, value in options.items()
        }

        async def confirm() -> None:
            subscription._inner = self._client.subscribe(topic, **cast(SubscribeOptions, handed_over))
            await subscription._inner

        run(confirm())
        return subscription

    def stream(self, topic: str, stream_id: str, *, throttle_ms: int = 0) -> Iterator[Stream]:
        """Yields one answer after each change, until it ends. It may have ended or not yet begun."""
        return iterate(self._client.stream(topic, stream_id, throttle_ms=throttle_ms))

    def batch(self) -> SyncBatch:
        return SyncBatch(self._client.request)

    def start_run(
        self, topic: str, input: Any, *, agent_id: str | None = None, context: dict[str, Any] | None = None
    ) -> SyncRun:
        """Asks the server's agent backend for an answer. It is never retried, since it could run twice."""
        started = run(self._client.start_run(topic, input, agent_id=agent_id, context=context))
        return SyncRun(started.id, topic, started)


def _release(client: PubSubClient) -> None:
    """The background loop outlives every client, so one that is dropped unclosed would keep its sockets."""
    state = client._loops.nearest()
    if state is not None and not state.connection.running:
        asyncio.run_coroutine_threadsafe(state.rest.close(), background_loop())
