import json
import re
import uuid
from dataclasses import dataclass

from ..client import PubSubClient
from ..errors import RingcastError
from ..protocol import Receipt, present
from ..topic import topic_path
from .message import Json

_TURN = "chat.turn"
# Within the default limit on a message, with room for the rest of the announcement.
_MAX_MESSAGE_BYTES = 192 * 1024


def fault_in(request: object) -> str | None:
    if not isinstance(request, dict) or not isinstance(request.get("id"), str) or not request["id"]:
        return 'The body needs the id of a chat in "id"'
    messages = request.get("messages")
    if not isinstance(messages, list) or not all(map(_is_message, messages)):
        return '"messages" must be a list of UI messages, each with "id" and "parts"'
    stream_id = request.get("streamId")
    if not isinstance(stream_id, str) or not re.fullmatch(r"\w[\w.:-]{0,127}", stream_id, re.ASCII):
        return 'The body needs a "streamId", as RingcastChatTransport sends it'
    return None


def _is_message(given: object) -> bool:
    return (
        isinstance(given, dict) and isinstance(given.get("id"), str) and isinstance(given.get("parts"), list)
    )


@dataclass
class Turn:
    """One request and its answer, as the chat's topic is told of them."""

    client: PubSubClient
    topic: str
    request: Json

    def __post_init__(self) -> None:
        self.stream_id: str = self.request["streamId"]
        self.messages: list[Json] = self.request["messages"]
        named = [message for message in self.messages if message["id"] == self.request.get("messageId")]
        last = (named or self.messages or [{}])[-1]
        goes_on = last.get("role") == "assistant" and self.request.get("trigger") != "regenerate-message"
        #: The assistant's message that the answer goes on with, as after an approval.
        self.continued = last if goes_on else None
        # Tells this request's announcement from that of another for the same stream.
        self._claim = uuid.uuid4().hex
        self._receipt: Receipt

    async def has_stream(self) -> bool:
        try:
            await self.client.request("GET", f"{topic_path(self.topic)}/streams/{self.stream_id}")
        except RingcastError as error:
            if error.code == "not_found":
                return False
            raise
        return True

    async def announce(self) -> None:
        """Of several requests for one stream, only the first one's is published."""
        message = self.continued or (self.messages[-1] if self.messages else None)
        at = self.messages.index(message) if message else 0
        turn = present(
            streamId=self.stream_id,
            answerId=self.continued["id"] if self.continued else self.stream_id,
            continues=len(self.continued["parts"]) if self.continued else None,
            claim=self._claim,
        )
        try:
            if len(json.dumps(message)) <= _MAX_MESSAGE_BYTES:
                after = self.messages[at - 1]["id"] if at else None
                return await self._publish({**turn, "after": after, **present(message=message)})
        except RingcastError as error:
            if error.code != "message_too_large":
                raise
        await self._publish({**turn, "after": self.messages[at]["id"], "omitted": True})

    async def was_repeat(self) -> bool:
        """Whether another request had announced the same stream first."""
        turns = await self._turns_since(retry=True)
        return any(
            turn["id"] == self._receipt["id"] and turn["data"]["claim"] != self._claim for turn in turns
        )

    async def is_overtaken(self) -> bool:
        """Whether the chat has gone on to a later turn. Where that cannot be learnt at once, it has not."""
        try:
            turns = await self._turns_since(retry=False)
        except RingcastError:
            return False
        return bool(turns) and turns[-1]["id"] != self._receipt["id"]

    async def _publish(self, data: Json) -> None:
        self._receipt = await self.client.publish(
            self.topic, {"type": _TURN, "data": data, "idempotency_key": self.stream_id}
        )

    async def _turns_since(self, retry: bool) -> list[Json]:
        query = {"since": self._receipt["timestamp"] - 1, "limit": 500}
        page = await self.client.request("GET", f"{topic_path(self.topic)}/history", query=query, retry=retry)
        # Where the rules let readers publish, none of them may keep a chat from being saved.
        return [
            turn for turn in page["messages"] if turn["type"] == _TURN and turn["sender"]["type"] != "user"
        ]
