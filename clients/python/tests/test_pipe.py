import asyncio
import itertools

import anthropic
import openai
import pytest
from mock_provider import PIECES

from ringcast import RingcastError

PROMPT = [{"role": "user", "content": "Hi"}]
WAYS = [*itertools.product(["chat", "responses", "anthropic"], ["sync", "async"], ["raw", "helper"])]
every_way = pytest.mark.parametrize("way", WAYS, ids="-".join)


def ask(provider, way, model):
    """What an application would pass to `pipe`: a stream, a helper's manager, or a call not yet awaited."""
    api, mode, style = way
    kinds = (
        (anthropic.Anthropic, anthropic.AsyncAnthropic)
        if api == "anthropic"
        else (openai.OpenAI, openai.AsyncOpenAI)
    )
    sdk = kinds[mode == "async"](base_url=provider.url, api_key="test", max_retries=0)
    if api == "anthropic":
        resource, request = sdk.messages, {"messages": PROMPT, "max_tokens": 9}
    elif api == "chat":
        resource, request = sdk.chat.completions, {"messages": PROMPT}
    else:
        resource, request = sdk.responses, {"input": "Hi"}
    if style == "helper":
        return resource.stream(model=model, **request)
    return resource.create(model=model, stream=True, **request)


async def ending(client, topic):
    return [stream async for stream in client.stream(topic, "a")][-1]


@every_way
async def test_an_answer_arrives_whole(client, provider, topic, way):
    outcome = await client.pipe(topic, ask(provider, way, "answers"), id="a", metadata={"turn": 1})
    assert outcome == {"stream_id": "a", "status": "completed"}
    stream = await ending(client, topic)
    assert stream.text == "".join(PIECES)
    assert [(call.id, call.name, call.arguments) for call in stream.tool_calls] == [
        ("call_1", "weather", {"city": "Oslo"})
    ]
    assert (stream.usage["output_tokens"], stream.metadata) == (7, {"turn": 1})


@every_way
@pytest.mark.parametrize("model", ["stalls", "mute"])
async def test_a_cancel_hangs_up_on_a_silent_provider(client, provider, topic, way, model):
    piping = asyncio.create_task(client.pipe(topic, ask(provider, way, model), id="a"))
    async for stream in client.stream(topic, "a"):
        if stream.text or model == "mute":
            break
    assert await asyncio.to_thread(provider.called.wait, 20)
    await client.cancel(topic, "a", reason="enough")
    assert await asyncio.wait_for(piping, 20) == {"stream_id": "a", "status": "cancelled", "reason": "enough"}
    assert await asyncio.to_thread(provider.hung_up.wait, 20)


@pytest.mark.parametrize(
    "way", [way for way in WAYS if way[0] != "responses" and way[1] == "async"], ids="-".join
)
@pytest.mark.parametrize("model", ["fails", "refuses"])
async def test_readers_get_the_providers_own_error(client, provider, topic, way, model):
    assert (await client.pipe(topic, ask(provider, way, model), id="a"))["status"] == "failed"
    assert (await ending(client, topic)).error == {"code": "overloaded_error", "message": "Try later"}


async def test_a_helper_still_gives_its_final_message(client, provider, topic):
    async with ask(provider, ("anthropic", "async", "helper"), "answers") as helper:
        await client.pipe(topic, helper)
        assert await helper.get_final_text() == "".join(PIECES)
    with ask(provider, ("chat", "sync", "helper"), "answers") as helper:
        await client.pipe(topic, helper)
        assert helper.get_final_completion().choices[0].message.content == "".join(PIECES)


async def test_a_source_that_raises_ends_the_stream_and_the_caller_hears_why(client, topic):
    seen = asyncio.Event()
    await client.subscribe(topic, on_stream=lambda stream: stream.text and seen.set())

    async def source():
        yield "So far"
        await seen.wait()
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        await client.pipe(topic, source(), id="a")
    stream = await ending(client, topic)
    assert (stream.text, stream.error["code"]) == ("So far", "producer_disconnected")


async def test_cancelling_the_task_closes_the_provider(client, provider, topic):
    piping = asyncio.create_task(client.pipe(topic, ask(provider, ("chat", "sync", "raw"), "stalls"), id="a"))
    async for stream in client.stream(topic, "a"):
        if stream.text:
            piping.cancel()
    assert stream.status == "failed"
    assert await asyncio.to_thread(provider.hung_up.wait, 20)


async def test_a_refused_pipe_closes_the_provider(client, provider):
    with pytest.raises(RingcastError, match="invalid_topic"):
        await client.pipe("not a topic", ask(provider, ("chat", "sync", "raw"), "stalls"))
    assert await asyncio.to_thread(provider.hung_up.wait, 20)
