"""Google's, Amazon's and Ollama's own clients, and several model calls in one pipe, against a mock."""

import asyncio
import json
import struct
import threading
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import aiohttp
import anthropic
import boto3
import botocore.config
import ollama
import openai
import pytest
import requests
from google import genai
from mock_provider import PIECES, anthropic_events, chat_events

CITY = {"city": "Oslo"}
THROTTLED = "throttlingException"
TEXT = "".join(PIECES)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, content_type, body = self.server.replies.pop(0)
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Transfer-Encoding", "chunked")
        self.send_header("x-amzn-errortype", THROTTLED)
        self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(b"%x\r\n%s\r\n" % (len(body), body))
        if self.server.stalls:
            self.rfile.read(1)
            self.server.hung_up.set()
        else:
            self.wfile.write(b"0\r\n\r\n")

    def log_message(self, *_):
        pass


@pytest.fixture
def mock():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.replies, server.stalls, server.hung_up = [], False, threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def sse(events):
    named = (f"event: {event['type']}\n" if "type" in event else "" for event in events)
    data = (event if isinstance(event, str) else json.dumps(event) for event in events)
    return 200, "text/event-stream", "".join(map("{}data: {}\n\n".format, named, data)).encode()


def lines(events):
    return 200, "application/x-ndjson", "".join(json.dumps(event) + "\n" for event in events).encode()


def frames(events):
    def frame(name, payload):
        kind = "exception" if name == THROTTLED else "event"
        fields = {":message-type": kind, f":{kind}-type": name}.items()
        headers = b"".join(
            bytes([len(key)]) + key.encode() + struct.pack(">BH", 7, len(value)) + value.encode()
            for key, value in fields
        )
        body = json.dumps(payload).encode()
        prelude = struct.pack(">II", len(headers) + len(body) + 16, len(headers))
        message = prelude + struct.pack(">I", zlib.crc32(prelude)) + headers + body
        return message + struct.pack(">I", zlib.crc32(message))

    body = b"".join(frame(*each) for event in events for each in event.items())
    return 200, "application/vnd.amazon.eventstream", body


def gemini_events():
    def chunk(part, **candidate):
        return {"candidates": [{"content": {"role": "model", "parts": [part]}, **candidate}]}

    call = {"functionCall": {"name": "weather", "args": CITY}, "thoughtSignature": "+/8="}
    usage = {"promptTokenCount": 3, "candidatesTokenCount": 7}
    return [
        *(chunk({"text": piece}) for piece in PIECES),
        {**chunk(call, finishReason="STOP"), "usageMetadata": usage},
    ]


def bedrock_events():
    def delta(index, **fields):
        return {"contentBlockDelta": {"contentBlockIndex": index, "delta": fields}}

    start = {"toolUse": {"toolUseId": "c1", "name": "weather"}}
    return [
        {"messageStart": {"role": "assistant"}},
        *(delta(0, text=piece) for piece in PIECES),
        delta(1, reasoningContent={"redactedContent": "+/8="}),
        {"contentBlockStart": {"contentBlockIndex": 2, "start": start}},
        delta(2, toolUse={"input": json.dumps(CITY)}),
        {"messageStop": {"stopReason": "tool_use"}},
        {"metadata": {"usage": {"inputTokens": 3, "outputTokens": 7, "totalTokens": 10}}},
    ]


def ollama_events():
    def chunk(done=False, **message):
        return {"model": "m", "message": {"role": "assistant", "content": "", **message}, "done": done}

    return [
        *(chunk(content=piece) for piece in PIECES),
        chunk(tool_calls=[{"function": {"name": "weather", "arguments": CITY}}]),
        {**chunk(done=True), "done_reason": "stop", "prompt_eval_count": 3, "eval_count": 7},
    ]


def google(url):
    return genai.Client(api_key="test", vertexai=False, http_options={"base_url": url})


def ask_gemini(url):
    # The client closes itself when it is collected.
    with google(url) as client:
        yield from client.models.generate_content_stream(model="m", contents="Hi")


async def ask_gemini_async(url):
    async with google(url).aio as client:
        async for chunk in await client.models.generate_content_stream(model="m", contents="Hi"):
            yield chunk


def ask_bedrock(url):
    runtime = boto3.client(
        "bedrock-runtime",
        endpoint_url=url,
        region_name="us-east-1",
        aws_access_key_id="test",
        aws_secret_access_key="test",
        config=botocore.config.Config(retries={"total_max_attempts": 1}, defaults_mode="standard"),
    )
    return asyncio.to_thread(runtime.converse_stream, modelId="m", messages=[])


GOOGLE_ERROR = {"error": {"code": 400, "status": "busy", "message": "Try later"}}
GEMINI = (sse, gemini_events, GOOGLE_ERROR, "busy")
OLLAMA = (lines, ollama_events, {"error": "Try later"}, "provider_error")
WAYS = {
    "gemini": (ask_gemini, *GEMINI),
    "gemini-async": (ask_gemini_async, *GEMINI),
    "bedrock": (ask_bedrock, frames, bedrock_events, {THROTTLED: {"message": "Try later"}}, THROTTLED),
    "ollama": (lambda url: ollama.Client(url).chat("m", [], stream=True), *OLLAMA),
    "ollama-async": (lambda url: ollama.AsyncClient(url).chat("m", [], stream=True), *OLLAMA),
}


@pytest.mark.parametrize("way", WAYS)
async def test_an_answer_arrives_whole(client, mock, topic, way):
    ask, frame, events, *_ = WAYS[way]
    mock.replies.append(frame(events()))
    answer = (await client.pipe(topic, ask(mock.url))).answer
    assert (answer.status, answer.text, answer.usage["total_tokens"]) == ("completed", TEXT, 10)
    assert [(call.name, call.arguments) for call in answer.tool_calls] == [("weather", CITY)]
    signatures = [part["signature"] for part in answer.parts if "signature" in part]
    assert signatures == ([] if "ollama" in way else ["+/8="])


@pytest.mark.parametrize("way", WAYS)
async def test_readers_get_the_providers_own_error(client, mock, topic, way):
    ask, frame, events, error, code = WAYS[way]
    mock.replies += [
        (400, "application/json", json.dumps(error.get(THROTTLED, error)).encode()),
        frame([*events()[:2], error]),
    ]
    for _ in ("refused", "in mid-answer"):
        assert (await client.pipe(topic, ask(mock.url))).answer.error == {
            "code": code,
            "message": "Try later",
        }


@pytest.mark.parametrize("way", ["gemini-async", "bedrock", "ollama-async"])
async def test_a_cancel_hangs_up_on_a_silent_provider(client, mock, topic, way):
    ask, frame, events, *_ = WAYS[way]
    mock.replies.append(frame(events()[:2]))
    mock.stalls = True
    piping = asyncio.create_task(client.pipe(topic, ask(mock.url), id="a"))
    async for stream in client.stream(topic, "a"):
        if stream.text:
            break
    await client.cancel(topic, "a")
    assert (await piping)["status"] == "cancelled"
    assert await asyncio.to_thread(mock.hung_up.wait, 10)


async def test_an_http_response_tells_its_status(client, mock, topic):
    mock.replies += [(401, "application/json", b'{"detail":"No key"}')] * 2
    async with aiohttp.ClientSession() as session:
        for response in (asyncio.to_thread(requests.post, mock.url, stream=True), session.post(mock.url)):
            assert (await client.pipe(topic, response))["message"] == "No key"


def outline(answer):
    return [(part["step"], part.get("text", part.get("result"))) for part in answer.parts]


async def test_two_completions_with_a_result_between_them(client, mock, topic):
    mock.replies += [sse(chat_events()), sse(chat_events()[:4])]
    completions = openai.OpenAI(base_url=mock.url, api_key="test").chat.completions

    def agent():
        yield from completions.create(model="m", messages=[], stream=True)
        yield {"type": "tool.result", "data": {"call_id": "call_1", "result": 20}}
        yield from completions.create(model="m", messages=[], stream=True)

    answer = (await client.pipe(topic, agent())).answer
    assert outline(answer) == [(0, TEXT), (0, 20), (1, TEXT)]
    # The second had no finish reason.
    assert answer.error["code"] == "stream_truncated"


@pytest.mark.parametrize("mode", ["sync", "async"])
async def test_anthropics_tool_runner_gives_its_results(client, mock, topic, mode):
    events = anthropic_events()
    ending = {**events[-2], "delta": {"stop_reason": "end_turn"}}
    mock.replies += [sse(events), sse([*events[:6], ending, events[-1]])]
    cities = []

    def weather(city: str) -> str:
        cities.append(city)
        return "20"

    async def weather_later(city: str) -> str:
        return weather(city)

    if mode == "sync":
        kind, tool = anthropic.Anthropic, anthropic.beta_tool(weather)
    else:
        kind, tool = anthropic.AsyncAnthropic, anthropic.beta_async_tool(weather_later, name="weather")
    messages = kind(base_url=mock.url, api_key="test").beta.messages
    runner = messages.tool_runner(model="m", max_tokens=9, messages=[], tools=[tool], stream=True)
    answer = (await client.pipe(topic, runner)).answer
    assert (outline(answer), answer.usage["total_tokens"]) == ([(0, TEXT), (0, "20"), (1, TEXT)], 20)
    assert cities == ["Oslo"]


async def test_a_whole_answer_is_a_source_and_a_number_is_not(client, mock, topic):
    whole = {"model": "m", "message": {"role": "assistant", "content": "Hi"}, "done": True}
    mock.replies.append((200, "application/json", json.dumps(whole).encode()))
    for source in ("Hi", ollama.AsyncClient(mock.url).chat("m", [])):
        assert (await client.pipe(topic, source)).answer.text == "Hi"
    with pytest.raises(TypeError, match="of the type int"):
        await client.pipe(topic, 5)
