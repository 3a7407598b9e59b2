"""The Python SDK behind the protocol that `remote-sdk.ts` describes."""

import asyncio
import dataclasses
import inspect
import json
import logging
import sys

from ringcast import PubSubClient, RingcastError, SpaceTimeline, session_ids, sign_token, topic_segment

clients = {}
# What each client's token function will return.
offers = {}
subscriptions = {}


def write(**line):
    print(json.dumps(line, default=dataclasses.asdict), flush=True)


def code_of(error):
    return {"code": error.code} if error else {}


def open_client(_, name, url, tokens, as_function=False, heartbeat_ms=15_000, timeout_ms=30_000):
    async def next_token(request):
        write(name=name, event="asked", value=request)
        return tokens.pop(0) if len(tokens) > 1 else tokens[0]

    clients[name] = PubSubClient(
        url,
        tokens[0] if len(tokens) == 1 and not as_function else next_token,
        heartbeat_s=heartbeat_ms / 1000,
        timeout_s=timeout_ms / 1000,
        min_backoff_s=0.02,
        max_backoff_s=0.2,
        on_state=lambda state, error: write(
            name=name, event="state", value={"state": state, **code_of(error)}
        ),
    )
    offers[clients[name]] = tokens


def offer(client, tokens):
    offers[client][:] = tokens


async def subscribe(client, name, topic, **options):
    def emit(event):
        return lambda value, *_: write(name=name, event=event, value=value)

    subscriptions[name] = await client.subscribe(
        topic,
        **options,
        on_message=emit("message"),
        on_presence=emit("presence"),
        on_stream=emit("stream"),
        on_gap=emit("gap"),
        on_end=lambda error: emit("end")(code_of(error)),
    )


async def take(client, topic, count, since):
    taken = []
    async for message in client.subscribe(topic, since=since):
        taken.append(message.data)
        if len(taken) == count:
            return taken


async def follow(client, topic, id):
    return [stream async for stream in client.stream(topic, id)][-1]


async def batch(client, messages, outcome):
    async with client.batch() as collected:
        for message in messages:
            collected.publish(message.pop("topic"), message)
        if outcome == "rollback":
            collected.rollback()
        if outcome == "throw":
            raise RingcastError("internal", "The database refused")


async def run(client, topic, input, cancel_at=None):
    started = await client.start_run(topic, input, agent_id="bot")
    async for stream in started:
        if stream.status == "streaming" and stream.text == cancel_at:
            await started.cancel()
    return stream


async def resource_event(client, **event):
    async with client.batch() as collected:
        collected.resource_event(**event)


def space_entries(_, events):
    timeline = SpaceTimeline()
    for event in events:
        timeline.apply(event)
    return [(entry.key, entry.status, entry.text) for entry in timeline.entries]


async def publish_at_once(client, topic, messages):
    results = await asyncio.gather(
        *(client.publish(topic, each) for each in messages), return_exceptions=True
    )
    return [getattr(result, "code", None) for result in results]


OPERATIONS = {
    "run": run,
    "resource_event": resource_event,
    "space_entries": space_entries,
    "mark_read": PubSubClient.mark_read,
    "read_markers": lambda client, topics, **options: client.read_markers(*topics, **options),
    "open": open_client,
    "offer": offer,
    "renew_token": PubSubClient.renew_token,
    "sign": lambda _, secret, user, topics: sign_token(secret, user, sessions=session_ids(topics)),
    "subscribe": subscribe,
    "take": take,
    "follow": follow,
    "batch": batch,
    "unsubscribe": lambda _, name: subscriptions[name].unsubscribe(),
    "checkpoint": lambda _, name: subscriptions[name].checkpoint(),
    "publish": lambda client, topic, **message: client.publish(topic, message),
    "publish_all": lambda client, topic, values: asyncio.gather(
        *(client.publish(topic, {"data": data}) for data in values)
    ),
    "publish_at_once": publish_at_once,
    "update_presence": PubSubClient.update_presence,
    "cancel": lambda client, topic, id, reason=None: client.cancel(topic, id, reason=reason),
    "pipe": lambda client, topic, id, texts: client.pipe(topic, texts, id=id),
    "history": PubSubClient.history,
    "presence": PubSubClient.presence,
    "topic_segment": lambda _, id: topic_segment(id),
    "close": PubSubClient.close,
}


async def perform(call, operation, args, client=None):
    try:
        result = OPERATIONS[operation](clients.get(client), **args)
        write(call=call, result=await result if inspect.isawaitable(result) else result)
    except Exception as error:
        code = error.code if isinstance(error, RingcastError) else "crash"
        write(call=call, error={"code": code, "message": str(error)})


async def main():
    logging.getLogger("ringcast").setLevel(logging.ERROR)
    running = set()
    while line := await asyncio.to_thread(sys.stdin.buffer.readline):
        task = asyncio.create_task(perform(**json.loads(line)))
        running.add(task)
        task.add_done_callback(running.discard)


asyncio.run(main())
