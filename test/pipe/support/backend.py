"""Pipes one answer for each line of standard input, and prints each result."""

import asyncio
import json
import sys

import aiohttp
from ringcast import PubSubClient

clients = {}


async def pipe(session, call, url, token, topic, provider, options):
    client = clients.setdefault((url, token), PubSubClient(url, token, heartbeat_s=1))
    options = {"continue_" if name == "continue" else name: value for name, value in options.items()}
    try:
        result = await client.pipe(topic, session.get(provider), **options)
        reply = {**result, "text": result.answer and result.answer.text}
    except Exception as error:
        reply = {"thrown": getattr(error, "code", repr(error))}
    print(json.dumps({"call": call, "reply": reply}), flush=True)


async def main():
    pipes = []
    async with aiohttp.ClientSession() as session:
        while line := await asyncio.to_thread(sys.stdin.readline):
            pipes.append(asyncio.create_task(pipe(session, **json.loads(line))))


asyncio.run(main())
