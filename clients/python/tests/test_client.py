import asyncio
import json
import subprocess
import sys

import pytest

from ringcast import AuthError, PubSubClient, RingcastError

# Neither connects nor closes, and ends while it is still subscribed.
BARE_PROGRAM = """
import asyncio, sys
from ringcast import PubSubClient

ps = PubSubClient(url=sys.argv[1], token="Bearer " + sys.argv[2])

async def report():
    while True:
        await ps.publish("agent.bot1.events", {"type": "agent.status", "data": {"status": "thinking"}})
        await asyncio.sleep(0.02)

async def main():
    await ps.publish("agent.bot1.events", {"type": "agent.status", "data": {"status": "thinking"}})
    reporting = asyncio.create_task(report())
    async for msg in ps.subscribe("agent.**.events"):
        print(msg["type"], msg.data["status"])
        break

asyncio.run(main())
asyncio.run(main())
"""


def test_a_client_needs_no_setup_or_teardown_and_outlives_an_event_loop(server):
    command = [sys.executable, "-W", "error", "-c", BARE_PROGRAM, server["ws_url"], server["token"]]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.stdout, done.stderr, done.returncode) == ("agent.status thinking\n" * 2, "", 0)


async def test_leaving_a_loop_leaves_the_topic(client, server, topic):
    counts = asyncio.Queue()
    await client.publish(topic, {"data": 1})
    await client.subscribe(topic, presence=False, on_presence=lambda _, count: counts.put_nowait(count))
    async with PubSubClient(server["url"], server["token"]) as reader:
        async for message in reader.subscribe(topic, since=0):
            assert json.loads(json.dumps(message))["data"] == 1
            break
        assert [await asyncio.wait_for(counts.get(), 20) for _ in range(3)] == [0, 1, 0]


async def test_a_faulty_callback_costs_no_message(client, topic, caplog):
    await client.subscribe(topic, on_message=lambda _: 1 / 0)
    async with client.subscribe(topic) as subscription:
        await client.publish(topic, {"data": "kept"})
        assert (await anext(aiter(subscription))).data == "kept"
    assert "ZeroDivisionError" in caplog.text


async def test_errors_have_classes(server, topic):
    async with PubSubClient(server["url"], "wrong") as stranger:
        with pytest.raises(AuthError):
            async for _ in stranger.subscribe(topic):
                pass


async def test_mistakes_are_named_at_once(client, topic):
    with pytest.raises(RingcastError, match="url must be"):
        PubSubClient("localhost:8057", "token")
    with pytest.raises(TypeError, match="onMessage"):
        client.subscribe(topic, onMessage=print)
    with pytest.raises(TypeError, match="async for"):
        client.subscribe(topic, on_message=asyncio.sleep)
    with pytest.raises(ValueError, match="JSON"):
        await client.publish(topic, {"data": float("nan")})
