import json
import secrets
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from .errors import RingcastError, error_for, error_from
from .protocol import Frame, OutgoingMessage, Receipt, present, to_json
from .topic import topic_segment


class BatchError(RingcastError):
    """Some messages of a commit were refused. The others were published."""

    results: list[Receipt | RingcastError]


def wire_message(topic: str, message: OutgoingMessage) -> Frame:
    """A copy, which fails now on what JSON cannot hold and keeps a retry from seeing later changes."""
    copy: Frame = json.loads(
        to_json({"idempotency_key": secrets.token_urlsafe(16), **message, "topic": topic})
    )
    return copy


class BaseBatch:
    def __init__(self, request: Callable[..., Awaitable[Any]]) -> None:
        self._request = request
        self._messages: list[Frame] = []
        self._open = True

    def publish(self, topic: str, message: OutgoingMessage) -> None:
        if not self._open:
            raise error_for("closed", "The batch has been committed or rolled back")
        self._messages.append(wire_message(topic, message))

    def user_event(
        self,
        user_id: str,
        event: str,
        body: Any,
        *,
        channels: Sequence[str] = (),
        headers: Mapping[str, str] | None = None,
    ) -> None:
        """An event of the event-bus dialect. It is one message, however many channels it names."""
        data = {"channels": channels, **present(headers=headers and dict(headers)), "body": body}
        self.publish(f"user.{topic_segment(user_id)}.events", {"type": event, "data": data})

    def resource_event(
        self, user_id: str, resource: str, action: str, data: Any, *, channels: Sequence[str] = ()
    ) -> None:
        """The user event `resource:action`, in the dialect's usual body."""
        body = {"resource": resource, "action": action, "data": data, "metadata": {"channels": channels}}
        self.user_event(user_id, f"{resource}:{action}", body, channels=channels)

    def rollback(self) -> None:
        self._open = False
        self._messages = []

    async def _commit(self) -> list[Receipt]:
        self._open = False
        if not self._messages:
            return []
        results: list[Any] = (await self._request("POST", "/v1/messages", body={"messages": self._messages}))[
            "results"
        ]
        if refused := [result for result in results if "code" in result]:
            error = BatchError(refused[0]["code"], refused[0]["message"], refused[0].get("retry_after_ms"))
            error.results = [error_from(result) if "code" in result else result for result in results]
            raise error
        self._messages = []
        return results


class Batch(BaseBatch):
    """Collects messages and sends them on commit. `async with` commits, or rolls back on an exception."""

    async def commit(self) -> list[Receipt]:
        """Safe to call again after a failure: what has landed does not land twice."""
        return await self._commit()

    async def __aenter__(self) -> "Batch":
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None:
            await self.commit()
        else:
            self.rollback()
