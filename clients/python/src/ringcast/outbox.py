import asyncio
import contextlib
import itertools
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from .errors import RingcastError, UnavailableError, can_wait_out, error_for
from .protocol import Frame, to_json

# Half the time for which a server remembers an idempotency key by default.
_MAX_RESEND_AGE_S = 300
# A publisher that adds this many calls while its backlog drains would never catch up one at a time.
_MAX_ADDED_WHILE_PACED = 100


class Courier(Protocol):
    def send(self, frame: Frame) -> bool:
        """Says whether the frame could be sent now."""

    def remedy(self, topic: str, error: RingcastError, attempt: int, then: Callable[[bool], None]) -> bool:
        """
        Says whether anything can help against `error`. If so, it calls `then` after a wait or a fetch of a
        token, with whether there is a fresh one, unless the link ends first.
        """

    def progress(self) -> None:
        """A backlog has moved on."""

    def landed(self, frame: Frame) -> None: ...


@dataclass(eq=False)
class _Call:
    frame: Frame
    reply: asyncio.Future[Frame]
    # It was held back, so a burst that it is part of is the client's doing and not the caller's.
    waited: bool
    ref: int = 0
    first_sent_at: float | None = None
    renewed: bool = False
    attempts: int = 0


@dataclass
class _Lane:
    """One topic's calls. Those that were sent are all older than those that were not."""

    unsent: deque[_Call] = field(default_factory=deque)
    sent: dict[int, _Call] = field(default_factory=dict)
    # While above 0, calls go one at a time, so that one which must be repeated is not overtaken.
    paced: int = 0
    blocked: bool = False


class Outbox:
    """Frames that have no reply yet, in each topic's order. Each is safe to send again."""

    def __init__(self, courier: Courier) -> None:
        self._courier = courier
        self._lanes: dict[str, _Lane] = {}
        self._awaiting_reply: dict[object, _Call] = {}
        self._refs = itertools.count(1)

    def add(self, frame: Frame, *, ahead: bool = False) -> asyncio.Future[Frame]:
        """Cancelling the reply withdraws the frame."""
        call = _Call(frame, asyncio.Future(), waited=ahead)
        lane = self._lanes.setdefault(frame["topic"], _Lane())
        (lane.unsent.appendleft if ahead else lane.unsent.append)(call)
        lane.paced -= 1
        call.reply.add_done_callback(
            lambda reply: self._remove(call) if reply.cancelled() else reply.exception()
        )
        self.flush(frame["topic"])
        call.waited |= not call.ref
        return call.reply

    def flush(self, topic: str) -> None:
        """Sends what a topic's lane may send now."""
        if (lane := self._lanes.get(topic)) is None:
            return
        while lane.unsent and not lane.blocked and not (lane.paced > 0 and lane.sent):
            call, ref = lane.unsent[0], next(self._refs)
            if call.first_sent_at and time.time() - call.first_sent_at > _MAX_RESEND_AGE_S:
                _answer(call, error_for("timeout", "No answer, and too late to send it again safely"))
            elif self._courier.send({**call.frame, "ref": ref}):
                call.ref, call.first_sent_at = ref, call.first_sent_at or time.time()
                lane.sent[ref] = self._awaiting_reply[ref] = call
            else:
                lane.paced = _MAX_ADDED_WHILE_PACED
                return
            lane.unsent.popleft()
        if not lane.unsent and not lane.sent:
            del self._lanes[topic]

    def resend(self) -> None:
        """Starts over on a new link."""
        for topic, lane in list(self._lanes.items()):
            lane.blocked = False
            self._recall(lane)
            self.flush(topic)

    def settle(self, ref: object, outcome: Frame | RingcastError) -> None:
        call = self._awaiting_reply.get(ref)
        if call is None or (isinstance(outcome, RingcastError) and self._retry(call, outcome)):
            return
        if not isinstance(outcome, RingcastError):
            if call.waited:
                self._courier.progress()
            self._courier.landed(call.frame)
        _answer(call, outcome)
        self._remove(call)

    def reject_largest(self, error: RingcastError) -> None:
        """The server does not read a frame far over its limit, so it cannot say which one it refused."""
        sizes = {ref: len(to_json(call.frame).encode()) for ref, call in self._awaiting_reply.items()}
        self.settle(max(sizes, key=sizes.__getitem__, default=None), error)

    def reject_all(self, error: RingcastError) -> None:
        for lane in self._lanes.values():
            for call in (*lane.sent.values(), *lane.unsent):
                _answer(call, error)
        self._lanes.clear()
        self._awaiting_reply.clear()

    def _retry(self, call: _Call, error: RingcastError) -> bool:
        """Only where no later call can have landed: it went alone, or those behind it are refused as well."""
        topic = call.frame["topic"]
        lane = self._lanes[topic]
        can_pass = can_wait_out(error) if call.waited else isinstance(error, UnavailableError)
        is_safe = not call.renewed if error.code == "forbidden" else can_pass and len(lane.sent) == 1
        held = [*lane.sent.values(), *lane.unsent] if error.code == "forbidden" else []

        def go_on(renewed: bool) -> None:
            for each in held:
                each.renewed = renewed
            lane.blocked = False
            self.flush(topic)

        if not (is_safe and self._courier.remedy(topic, error, call.attempts, go_on)):
            return False
        call.attempts += 1
        lane.blocked = True
        self._recall(lane)
        return True

    def _recall(self, lane: _Lane) -> None:
        while lane.sent:
            ref, call = lane.sent.popitem()
            del self._awaiting_reply[ref]
            call.waited = True
            lane.unsent.appendleft(call)
        lane.paced = _MAX_ADDED_WHILE_PACED

    def _remove(self, call: _Call) -> None:
        self._awaiting_reply.pop(call.ref, None)
        lane = self._lanes.get(call.frame["topic"])
        if lane is not None and lane.sent.pop(call.ref, None) is None:
            with contextlib.suppress(ValueError):
                lane.unsent.remove(call)
        self.flush(call.frame["topic"])


def _answer(call: _Call, outcome: Frame | RingcastError) -> None:
    if call.reply.done():
        return
    if isinstance(outcome, RingcastError):
        call.reply.set_exception(outcome)
    else:
        call.reply.set_result(outcome)
