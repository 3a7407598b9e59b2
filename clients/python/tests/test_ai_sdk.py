"""What the example's browser test, which runs `stream_chat` under Flask, does not reach."""

import asyncio

import pytest

from ringcast.ai_sdk import stream_chat

QUESTION = {"id": "q", "role": "user", "parts": [{"type": "text", "text": "Well?"}]}


async def take_turn(client, topic, answer, messages=(QUESTION,), requests=1):
    """The statuses of the requests, and the answer that was saved."""
    saves = asyncio.Queue()
    body = {"id": "chat", "messages": list(messages), "streamId": "s1"}
    replies = [stream_chat(client, body, answer=answer, save=saves.put, topic=topic) for _ in range(requests)]
    statuses = sorted(status for _, status in await asyncio.gather(*replies))
    while (saved := await asyncio.wait_for(saves.get(), 10)) == list(messages):
        pass
    return statuses, saved[-1]


async def test_an_answer_that_raises_is_saved_as_far_as_it_was_shown(client, topic, caplog):
    async def answer(_):
        yield "Half"
        async for shown in client.stream(topic, "s1"):
            if shown.text:
                raise RuntimeError("The model broke")

    statuses, saved = await take_turn(client, topic, answer)
    assert (statuses, saved["id"], saved["metadata"]) == ([202], "s1", {"interrupted": "failed"})
    assert [part.get("text") for part in saved["parts"]] == [None, "Half"]
    assert "The model broke" in caplog.text


async def test_two_requests_continue_a_message_once(client, topic):
    call = {"type": "tool-pay", "toolCallId": "c", "input": {}, "approval": {"id": "a", "approved": False}}
    waiting = {"id": "m", "role": "assistant", "parts": [{**call, "state": "approval-responded"}]}
    answered = []

    def answer(messages):
        answered.append(messages)
        return [{"type": "start"}, {"type": "tool-output-denied", "toolCallId": "c"}, {"type": "finish"}]

    statuses, saved = await take_turn(client, topic, answer, [QUESTION, waiting], requests=2)
    assert (statuses, len(answered)) == ([200, 202], 1)
    assert saved == {**waiting, "parts": [{**call, "state": "output-denied"}]}


async def test_a_large_question_is_announced_by_its_id(client, topic):
    large = {**QUESTION, "parts": [{"type": "text", "text": "x" * 300_000}]}
    await take_turn(client, topic, lambda _: "Long", [large])
    turn = (await client.request("GET", f"/v1/topics/{topic}/history"))["messages"][0]["data"]
    assert (turn["after"], turn["omitted"], "message" in turn) == ("q", True, False)


@pytest.mark.parametrize(
    ("body", "field"),
    [([], "id"), ({"id": "a", "messages": [None]}, "messages"), ({"id": "a", "messages": []}, "streamId")],
)
async def test_a_malformed_body_is_refused_by_name(client, body, field):
    reply, status = await stream_chat(client, body, answer=lambda _: "")
    assert (status, f'"{field}"' in reply["message"]) == (400, True)
