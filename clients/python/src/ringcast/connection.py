import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Literal

import aiohttp

from .credentials import subject_of
from .errors import (
    AuthError,
    ForbiddenError,
    RingcastError,
    can_wait_out,
    error_for,
    error_from,
    has_expired,
    log,
    notify,
    signed_out,
)
from .link import Link
from .outbox import Outbox
from .protocol import Frame
from .rest import Rest
from .subscription.presence import is_own_update, merge_update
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
        #: When a long replay or a backlog last moved on. Calls wait on from then.
        self.busy_at = -math.inf
        self._subscriptions: list[Subscription] = []
        # What this client last said of itself in each topic, to say again on a new link.
        self._own_presence: dict[str, Frame] = {}
        self._rest = rest
        self._credentials = rest.credentials
        self._on_state = on_state
        self._link: Link | None = None
        self._runner: asyncio.Task[None] | None = None
        self._link_tasks: set[asyncio.Task[None]] = set()
        self._outbox = Outbox(self)
        self._token = ""
        # The topics that the link's token was asked for.
        self._asked: Sequence[str] = ()
        self._user: object = None
        self._token_refusals = 0
        self._renewal: asyncio.Task[None] | None = None
        self._renew_after = 0.0
        self._is_renewal_due = False
        self._credentials.subscribed = lambda: [each.topic for each in self._subscriptions]

    @property
    def running(self) -> bool:
        return self._runner is not None and not self._runner.done()

    def start(self) -> None:
        if not self.running:
            self._token_refusals = 0
            self._runner = self._rest.spawn(self._run())
            self._set_state("connecting")

    async def stop(self) -> None:
        runner = self._runner
        self._finish(None)
        if runner is not None:
            runner.cancel()
            await asyncio.gather(runner, return_exceptions=True)

    def add(self, subscription: Subscription) -> None:
        self._subscriptions.append(subscription)
        self._request(subscription.topic)
        self.start()

    def remove(self, subscription: Subscription) -> None:
        if subscription in self._subscriptions:
            self._subscriptions.remove(subscription)
            if not self._group(subscription.topic):
                self._own_presence.pop(subscription.topic, None)
            self._sync(subscription.topic)
            self._outbox.flush(subscription.topic)

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Runs `work` for no longer than the current link lasts."""
        task = self._rest.spawn(work)
        self._link_tasks.add(task)
        task.add_done_callback(self._link_tasks.discard)
        return task

    async def call(self, frame: Frame) -> Frame:
        """The frame must be safe to send again on a new link."""
        reply = self._outbox.add(frame)
        try:
            return await self._rest.timing.limit(reply, lambda: self.error, lambda: self.busy_at)
        except RingcastError:
            # A status stands even if the wait for its answer does not.
            if reply.cancelled():
                self.landed(frame)
            raise

    async def renew_token(self) -> None:
        self._credentials.expire()
        # A link that is still opening has the old token.
        self._is_renewal_due = self._link is None
        if self._link:
            await self._authorize()

    # The next four are what the outbox needs of its courier.

    def send(self, frame: Frame) -> bool:
        topic = frame["topic"]
        # What went over REST before the connection began is not overtaken.
        if turn := self._rest.latest.get(topic):
            turn.add_done_callback(lambda _: self._outbox.flush(topic))
        # Only a member can change its presence.
        if not self._link or turn or (is_own_update(frame) and not self._is_live(topic)):
            return False
        self._link.send(frame)
        return True

    def remedy(self, topic: str, error: RingcastError, attempt: int, then: Callable[[bool], None]) -> bool:
        async def apply(cause: RingcastError) -> None:
            if cause.code == "forbidden":
                self._credentials.refuse([topic])
                try:
                    await self._authorize([topic])
                    return then(True)
                except RingcastError as failure:
                    log.warning("Cannot get a token for %s: %s", topic, failure)
                    cause = failure
            await self._rest.timing.back_off(attempt, cause)
            then(False)

        if error.code == "forbidden" and not self._credentials.renewable:
            return False
        self.spawn(apply(error))
        return True

    def progress(self) -> None:
        self.busy_at = time.monotonic()

    def landed(self, frame: Frame) -> None:
        topic = frame["topic"]
        if is_own_update(frame) and self._group(topic):
            self._own_presence[topic] = merge_update(self._own_presence.get(topic, {}), frame["data"])

    def _group(self, topic: str) -> list[Subscription]:
        return [each for each in self._subscriptions if each.topic == topic]

    def _is_live(self, topic: str) -> bool:
        return all(each.live for each in self._group(topic))

    def _request(self, topic: str) -> None:
        # A wildcard is never refused, so the token function would not hear of it.
        if self._link and "*" in topic and topic not in self._asked and self._credentials.expire():
            self.spawn(self._sync_with_new_token(topic))
        else:
            self._sync(topic)

    def _sync(self, topic: str) -> None:
        if self._link:
            self._link.sync(topic, self._group(topic))

    async def _sync_with_new_token(self, topic: str) -> None:
        with contextlib.suppress(RingcastError):
            await self._authorize()
        self._sync(topic)

    def _set_state(self, state: ConnectionState, error: RingcastError | None = None) -> None:
        self.state, self.error = state, error
        notify(self._on_state, state, error)

    def _drop_intents(self, error: RingcastError) -> None:
        self._outbox.reject_all(error)
        self._own_presence.clear()

    def _finish(self, error: RingcastError | None) -> None:
        subscriptions, self._subscriptions = self._subscriptions, []
        self._runner = self._link = self._user = None
        self._credentials.reset()
        self._drop_intents(error or signed_out())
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
            if error.misconfigured:
                self._outbox.reject_all(error)
            self._set_state("reconnecting", error)
            for subscription in list(self._subscriptions):
                subscription.delay(error)
            await self._rest.timing.back_off(attempt, error)
            attempt += 1

    def _can_recover(self, error: RingcastError) -> bool:
        if error.code == "message_too_large":
            self._outbox.reject_largest(error)
            return True
        if not isinstance(error, AuthError):
            return can_wait_out(error)
        self._credentials.refuse()
        # A provider may hand out a stale token for a while. One that has never worked is set up wrong.
        if not (has_expired(error) or (self._credentials.source.proven and error.code != "token_revoked")):
            self._token_refusals += 1
        return self._credentials.renewable and self._token_refusals < _MAX_TOKEN_REFUSALS

    async def _hold_link(self) -> RingcastError:
        """Opens one link, and returns the reason it ended."""
        timing = self._rest.timing
        try:
            await self._authorize()
            socket = await timing.limit(self._open_socket())
            try:
                await self._serve(Link(socket, timing.heartbeat_s, self.progress))
            except (Exception, asyncio.CancelledError):
                # Not in a `finally`, which would also run where this task is discarded with its loop.
                with contextlib.suppress(asyncio.TimeoutError):
                    await asyncio.wait_for(socket.close(), _CLOSE_WAIT_S)
                raise
        except RingcastError as error:
            return error
        except (aiohttp.ClientError, OSError, ValueError, KeyError) as cause:
            return self._rest.unreachable(cause)
        return error_for("connection_lost", "The connection ended")

    async def _open_socket(self) -> "aiohttp.ClientWebSocketResponse[Any]":
        try:
            # A released server sends a replay as one frame, whose size it bounds.
            return await self._rest.session.ws_connect(self._rest.url + "/ws", max_msg_size=0)
        except aiohttp.WSServerHandshakeError as refusal:
            status = refusal.status
        # A failed handshake does not say why, and a plain request does.
        try:
            await self._rest.send("GET", "/ws", None, None, self._token)
        except RingcastError as why:
            if isinstance(why, ForbiddenError) or can_wait_out(why):
                raise
        hint = ": a proxy must pass on the Upgrade header" if status == 400 else ""
        raise error_for("connection_lost", f"The WebSocket handshake got HTTP {status}{hint}")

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
            for subscription in self._subscriptions:
                subscription.live = False
            for task in self._link_tasks:
                task.cancel()

    def _receive(self, link: Link, frame: Frame) -> None:
        kind = frame["type"]
        if subscription := link.addressee(frame):
            if kind == "error":
                self._refuse(link, subscription, error_from(frame))
            else:
                self._confirm(subscription, frame)
        elif "ref" in frame:
            self._outbox.settle(
                frame.pop("ref"), error_from(frame) if frame.pop("type") == "error" else frame
            )
        elif kind == "auth.ok":
            self._adopt(link)
        elif kind == "auth.error" and self._link is None:
            raise error_from(frame)
        elif kind == "auth.error" and frame["code"] == "forbidden":
            raise error_for("connection_lost", frame["message"])
        elif kind in ("auth.expiring", "auth.error"):
            if self._renewal is None or self._renewal.done():
                self._renewal = self.spawn(self._renew())
        elif frame.get("code") == "message_too_large":
            self._outbox.reject_largest(error_from(frame))
        elif kind == "unsubscribed" and "code" in frame:
            for each in [each for each in self._subscriptions if each.topic in frame["topics"]]:
                # A token that was fetched for this topic has had its say.
                each.renewed = each.topic in self._asked
                self._refuse(link, each, error_from(frame))
        else:
            for each in list(self._subscriptions):
                each.receive(frame)

    def _confirm(self, subscription: Subscription, frame: Frame) -> None:
        topic = subscription.topic
        subscription.confirm(frame)
        if topic in self._own_presence and self._is_live(topic):
            update = {"message_type": "presence.update", "data": self._own_presence[topic]}
            self._outbox.add({"type": "publish", "topic": topic, **update}, ahead=True)
        self._outbox.flush(topic)

    def _refuse(self, link: Link, subscription: Subscription, error: RingcastError) -> None:
        if isinstance(error, AuthError):
            raise error

        def ask_again(renewed: bool) -> None:
            subscription.renewed |= renewed
            link.forget(subscription)
            self._sync(subscription.topic)

        forbidden = error.code == "forbidden"
        can_pass = not subscription.renewed if forbidden else can_wait_out(error)
        if not (can_pass and self.remedy(subscription.topic, error, subscription.attempts, ask_again)):
            return subscription.end(error)
        subscription.live = False
        subscription.attempts += 1
        subscription.delay(error, report=not forbidden)

    def _adopt(self, link: Link) -> None:
        self._token_refusals = 0
        self._rest.reached = self._credentials.source.proven = True
        if self._link is link:
            return
        self._link = link
        for topic in dict.fromkeys(each.topic for each in self._subscriptions):
            self._request(topic)
        self._outbox.resend()
        if self._is_renewal_due:
            self.spawn(self._renew())
        self._set_state("connected")

    async def _authorize(self, topics: Sequence[str] = ()) -> bool:
        """Puts the latest token in force on the link, and says whether it is a new one."""
        self._is_renewal_due = False
        token, self._asked = await self._credentials.grant(topics)
        is_new, user = token != self._token, subject_of(token) or self._user
        if self._user not in (None, user):
            # Nothing that one person queued is sent as another.
            self._drop_intents(signed_out())
            if self._link:
                self._link.fail(error_for("connection_lost", "Another user signed in"))
        elif is_new and self._link:
            self._link.send({"type": "auth", "token": token})
        self._token, self._user = token, user
        return is_new

    async def _renew(self) -> None:
        """Asks until the token is a new one: a provider may fail, or hand back the one it has cached."""
        while self._credentials.renewable:
            # Also paces tokens so brief that the server warns of each one at once.
            await asyncio.sleep(self._renew_after - time.monotonic())
            self._renew_after = time.monotonic() + _RENEW_INTERVAL_S
            self._credentials.expire()
            with contextlib.suppress(RingcastError):
                if await self._authorize():
                    return
