import asyncio
import contextlib
import itertools
import time
from collections.abc import Callable, Coroutine
from typing import Any, Literal

import aiohttp

from .errors import AuthError, RingcastError, UnavailableError, error_for, error_from, link_error, log, notify
from .link import Link
from .protocol import Frame, to_json
from .rest import Rest
from .subscription.subscription import Subscription

ConnectionState = Literal["idle", "connecting", "connected", "reconnecting", "closed"]
StateListener = Callable[[ConnectionState, RingcastError | None], object]

# A link that lasted this long resets the backoff. One that is dropped at once does not.
_STABLE_S = 5
_RENEW_INTERVAL_S = 5
_CLOSE_WAIT_S = 0.5
_MAX_TOKEN_REFUSALS = 3


class Connection:
    """Keeps a link open, and carries the subscriptions and unanswered calls from each link to the next."""

    def __init__(self, rest: Rest, on_state: StateListener | None) -> None:
        self.state: ConnectionState = "idle"
        self.error: RingcastError | None = None
        self.subscriptions: list[Subscription] = []
        self._rest = rest
        self._on_state = on_state
        self._link: Link | None = None
        self._runner: asyncio.Task[None] | None = None
        self._link_tasks: set[asyncio.Task[None]] = set()
        self._calls: dict[object, tuple[Frame, asyncio.Future[Frame]]] = {}
        self._refs = itertools.count(1)
        self._token = ""
        self._token_refusals = 0
        self._renew_after = 0.0

    @property
    def running(self) -> bool:
        return self._runner is not None and not self._runner.done()

    def start(self) -> None:
        if not self.running:
            self._token_refusals = 0
            self._runner = asyncio.create_task(self._run())
            self._set_state("connecting")

    async def stop(self) -> None:
        runner = self._runner
        self._finish(None)
        if runner is not None:
            runner.cancel()
            await asyncio.gather(runner, return_exceptions=True)

    def add(self, subscription: Subscription) -> None:
        self.subscriptions.append(subscription)
        self._sync(subscription.topic)
        self.start()

    def remove(self, subscription: Subscription) -> None:
        if subscription in self.subscriptions:
            self.subscriptions.remove(subscription)
            self._sync(subscription.topic)

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Runs `work` for no longer than the current link lasts."""
        task = asyncio.create_task(work)
        self._link_tasks.add(task)
        task.add_done_callback(self._link_tasks.discard)

    async def call(self, frame: Frame) -> Frame:
        """The frame must be safe to send again on a new link."""
        ref = next(self._refs)
        frame = {"ref": ref, **frame}
        reply: asyncio.Future[Frame] = asyncio.Future()
        self._calls[ref] = frame, reply
        try:
            if self._link:
                self._link.send(frame)
            return await self._rest.timing.limit(reply, lambda: self.error)
        finally:
            self._calls.pop(ref, None)

    def _sync(self, topic: str) -> None:
        if self._link:
            self._link.sync(topic, [each for each in self.subscriptions if each.topic == topic])

    def _set_state(self, state: ConnectionState, error: RingcastError | None = None) -> None:
        self.state, self.error = state, error
        notify(self._on_state, state, error)

    def _finish(self, error: RingcastError | None) -> None:
        subscriptions, self.subscriptions = self.subscriptions, []
        self._runner = self._link = None
        for ref in list(self._calls):
            self._settle(ref, error or error_for("closed", "The client was closed"))
        self._set_state("closed", error)
        for subscription in subscriptions:
            subscription.end(error)

    async def _run(self) -> None:
        attempt = 0
        while True:
            started_at = time.monotonic()
            error = await self._hold_link()
            if self._runner is not asyncio.current_task():
                return
            if self.state == "connected" and time.monotonic() - started_at > _STABLE_S:
                attempt = 0
            if not self._can_recover(error):
                return self._finish(error)
            log.warning("Reconnecting to %s after %s", self._rest.url, error)
            self._set_state("reconnecting", error)
            await self._rest.timing.back_off(attempt, error)
            attempt += 1

    def _can_recover(self, error: RingcastError) -> bool:
        if error.code == "message_too_large":
            self._reject_largest(error)
            return True
        if isinstance(error, AuthError):
            self._token_refusals += 1
            return self._rest.credentials.expire() and self._token_refusals < _MAX_TOKEN_REFUSALS
        return isinstance(error, UnavailableError)

    async def _hold_link(self) -> RingcastError:
        """Opens one link, and returns the reason it ended."""
        timing = self._rest.timing
        try:
            self._token = await timing.limit(self._rest.credentials.get())
            # A replay comes as one frame, whose size the server bounds.
            socket = await timing.limit(self._rest.session.ws_connect(self._rest.url + "/ws", max_msg_size=0))
            try:
                await self._serve(Link(socket, timing.heartbeat_s))
            finally:
                with contextlib.suppress(asyncio.TimeoutError):
                    await asyncio.wait_for(socket.close(), _CLOSE_WAIT_S)
        except RingcastError as error:
            return error
        except (aiohttp.ClientError, OSError, ValueError, KeyError) as cause:
            return link_error(cause)
        return error_for("connection_lost", "The connection ended")

    async def _serve(self, link: Link) -> None:
        self.spawn(link.write())
        self.spawn(link.ping())
        link.send({"type": "auth", "token": self._token})
        try:
            async for frame in link.frames():
                self._receive(link, frame)
                # Frames that are already buffered come without a pause, which would starve `async for` loops.
                await asyncio.sleep(0)
        finally:
            self._link = None
            for task in self._link_tasks:
                task.cancel()
            for subscription in self.subscriptions:
                subscription.live = False

    def _receive(self, link: Link, frame: Frame) -> None:
        kind = frame["type"]
        if subscription := link.addressee(frame):
            self._answer_subscription(subscription, frame)
        elif "ref" in frame:
            self._settle(frame.pop("ref"), error_from(frame) if frame.pop("type") == "error" else frame)
        elif kind == "auth.ok":
            self._adopt(link)
        elif kind == "auth.error" and self._link is None:
            raise error_from(frame)
        elif kind == "auth.expiring":
            self.spawn(self._renew(link))
        elif frame.get("code") == "message_too_large":
            self._reject_largest(error_from(frame))
        else:
            for each in list(self.subscriptions):
                each.receive(frame)

    def _answer_subscription(self, subscription: Subscription, frame: Frame) -> None:
        if frame["type"] != "error":
            return subscription.confirm(frame)
        error = error_from(frame)
        if isinstance(error, (UnavailableError, AuthError)):
            raise error
        subscription.end(error)

    def _adopt(self, link: Link) -> None:
        self._token_refusals = 0
        if self._link is link:
            return
        self._link = link
        for topic in dict.fromkeys(each.topic for each in self.subscriptions):
            self._sync(topic)
        for frame, _ in self._calls.values():
            link.send(frame)
        self._set_state("connected")

    def _settle(self, ref: object, outcome: Frame | RingcastError) -> None:
        _, reply = self._calls.pop(ref, (None, None))
        if reply is None or reply.done():
            return
        if isinstance(outcome, RingcastError):
            reply.set_exception(outcome)
        else:
            reply.set_result(outcome)

    def _reject_largest(self, error: RingcastError) -> None:
        """The server does not read a frame far over its limit, so it cannot say which one it refused."""
        sizes = {ref: len(to_json(frame).encode()) for ref, (frame, _) in self._calls.items()}
        self._settle(max(sizes, key=sizes.__getitem__, default=None), error)

    async def _renew(self, link: Link) -> None:
        """Asks until the token is a new one: a provider may fail, or hand back the one it has cached."""
        credentials = self._rest.credentials
        while credentials.expire():
            # Also paces tokens so brief that the server warns of each one at once.
            await asyncio.sleep(self._renew_after - time.monotonic())
            self._renew_after = time.monotonic() + _RENEW_INTERVAL_S
            with contextlib.suppress(RingcastError):
                if (token := await credentials.get()) != self._token:
                    self._token = token
                    return link.send({"type": "auth", "token": token})
