import asyncio
import contextvars
import functools
import inspect
import logging
from collections.abc import Callable, Coroutine
from typing import Any, overload

from ..client import PubSubClient
from ..subscription.stream import Stream
from ..sync.background import run
from ..sync.client import SyncPubSubClient
from ..topic import topic_segment
from .message import Json, ui_message
from .turn import Turn, fault_in

Callback = Callable[[list[Json]], Any]
#: A JSON body and its HTTP status.
Reply = tuple[Json, int]

_READ_BACK_S = 30

_log = logging.getLogger("ringcast")
# An event loop holds its tasks only weakly.
_answering: set[asyncio.Task[None]] = set()


@overload
def stream_chat(
    client: SyncPubSubClient,
    request: Any,
    *,
    answer: Callback,
    save: Callback | None = None,
    topic: str | None = None,
) -> Reply: ...


@overload
def stream_chat(
    client: PubSubClient,
    request: Any,
    *,
    answer: Callback,
    save: Callback | None = None,
    topic: str | None = None,
) -> Coroutine[Any, Any, Reply]: ...


def stream_chat(
    client: SyncPubSubClient | PubSubClient,
    request: Any,
    *,
    answer: Callback,
    save: Callback | None = None,
    topic: str | None = None,
) -> Reply | Coroutine[Any, Any, Reply]:
    """
    Answers a request of `RingcastChatTransport`, whose parsed body is `request`. Check first that the user
    may write to `request["id"]`. It returns once the turn is saved and announced, and the answer goes on.

    `answer(messages)` returns anything that `pipe` takes. `save(messages)` stores the whole chat: before the
    model is called, and again with as much of the answer as was shown. Plain functions run in a thread.
    """
    if isinstance(client, SyncPubSubClient):
        return run(_take(client._client, request, answer, save, topic))
    return _take(client, request, answer, save, topic)


async def _take(
    client: PubSubClient, request: Any, answer: Callback, save: Callback | None, topic: str | None
) -> Reply:
    if fault := fault_in(request):
        return {"message": fault}, 400
    turn = Turn(client, topic or f"chat.session.{topic_segment(request['id'])}", request)
    body = {"streamId": turn.stream_id}
    # Every tab that shows a message may ask to continue it, and its tools must run once.
    if turn.continued and await turn.has_stream():
        return body, 200
    if save:
        await _call(save, turn.messages)
    await turn.announce()
    if turn.continued and await turn.was_repeat():
        return body, 200
    # The answer outlives the request, so it may not use the request's context, nor its thread.
    task = contextvars.Context().run(asyncio.create_task, _answer(turn, answer, save))
    _answering.add(task)
    task.add_done_callback(_answering.discard)
    return body, 202


async def _answer(turn: Turn, answer: Callback, save: Callback | None) -> None:
    try:
        source = functools.partial(answer, turn.messages)
        shown = (await turn.client.pipe(turn.topic, source, id=turn.stream_id)).answer
    except Exception:
        _log.exception("The answer in %s failed", turn.topic)
        shown = None
    if not save:
        return
    try:
        shown = shown or await asyncio.wait_for(_read_back(turn), _READ_BACK_S)
        if await turn.is_overtaken():
            return
        message = ui_message(shown, turn.continued)
        messages = [message if old is turn.continued else old for old in turn.messages]
        await _call(save, messages if turn.continued else [*messages, message])
    except Exception:
        _log.exception("The answer in %s was not saved", turn.topic)


async def _read_back(turn: Turn) -> Stream:
    """A source that raised leaves `pipe` with no result, but readers were shown what came before."""
    async for shown in turn.client.stream(turn.topic, turn.stream_id):
        last = shown
    return last


async def _call(callback: Callback, messages: list[Json]) -> Any:
    result = await asyncio.to_thread(callback, messages)
    return await result if inspect.iscoroutine(result) else result
