"""Answers as the OpenAI and Anthropic APIs do. The model's name in the request picks the behaviour."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PIECES = ["Hé", "llo ", "\n😀"]
ARGUMENTS = ['{"city":', '"Oslo"}']


def chat_events():
    def chunk(delta, finish_reason=None):
        choice = {"index": 0, "delta": delta, "finish_reason": finish_reason}
        return {
            "id": "c1",
            "object": "chat.completion.chunk",
            "created": 1,
            "model": "m",
            "choices": [choice],
        }

    call = {"index": 0, "id": "call_1", "type": "function", "function": {"name": "weather", "arguments": ""}}
    return [
        chunk({"role": "assistant"}),
        *(chunk({"content": piece}) for piece in PIECES),
        chunk({"tool_calls": [call]}),
        *(chunk({"tool_calls": [{"index": 0, "function": {"arguments": piece}}]}) for piece in ARGUMENTS),
        chunk({}, "tool_calls"),
        {
            **chunk({}),
            "choices": [],
            "usage": {"prompt_tokens": 3, "completion_tokens": 7, "total_tokens": 10},
        },
        "[DONE]",
    ]


def responses_events():
    response = {"id": "r1", "object": "response", "created_at": 1, "model": "m", "output": []}
    part = {"type": "output_text", "text": "", "annotations": []}
    message = {"id": "m1", "type": "message", "role": "assistant", "content": []}
    call = {"id": "f1", "type": "function_call", "call_id": "call_1", "name": "weather", "arguments": ""}
    output = [
        {**message, "content": [{**part, "text": "".join(PIECES)}]},
        {**call, "arguments": "".join(ARGUMENTS)},
    ]
    usage = {"input_tokens": 3, "output_tokens": 7, "total_tokens": 10}
    in_text = {"item_id": "m1", "output_index": 0, "content_index": 0}
    in_call = {"item_id": "f1", "output_index": 1}
    events = [
        {"type": "response.created", "response": response},
        {"type": "response.output_item.added", "output_index": 0, "item": message},
        {"type": "response.content_part.added", **in_text, "part": part},
        *(
            {"type": "response.output_text.delta", **in_text, "delta": piece, "logprobs": []}
            for piece in PIECES
        ),
        {"type": "response.output_item.added", "output_index": 1, "item": call},
        *(
            {"type": "response.function_call_arguments.delta", **in_call, "delta": piece}
            for piece in ARGUMENTS
        ),
        {"type": "response.output_item.done", "output_index": 1, "item": output[1]},
        {
            "type": "response.completed",
            "response": {**response, "status": "completed", "output": output, "usage": usage},
        },
    ]
    return [{**event, "sequence_number": number} for number, event in enumerate(events)]


def anthropic_events():
    def delta(index, **fields):
        return {"type": "content_block_delta", "index": index, "delta": fields}

    usage = {"input_tokens": 3, "output_tokens": 0}
    message = {
        "id": "m1",
        "type": "message",
        "role": "assistant",
        "model": "m",
        "content": [],
        "usage": usage,
    }
    call = {"type": "tool_use", "id": "call_1", "name": "weather", "input": {}}
    return [
        {"type": "message_start", "message": message},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        *(delta(0, type="text_delta", text=piece) for piece in PIECES),
        {"type": "content_block_stop", "index": 0},
        {"type": "content_block_start", "index": 1, "content_block": call},
        *(delta(1, type="input_json_delta", partial_json=piece) for piece in ARGUMENTS),
        {"type": "content_block_stop", "index": 1},
        {"type": "message_delta", "delta": {"stop_reason": "tool_use"}, "usage": {"output_tokens": 7}},
        {"type": "message_stop"},
    ]


EVENTS = {"/chat/completions": chat_events, "/responses": responses_events, "/v1/messages": anthropic_events}
ERROR = {"type": "error", "error": {"type": "overloaded_error", "message": "Try later"}}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        model = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["model"]
        self.send_response(400 if model == "refuses" else 200)
        self.send_header("Content-Type", "application/json" if model == "refuses" else "text/event-stream")
        self.end_headers()
        if model == "refuses":
            self.wfile.write(json.dumps(ERROR).encode())
            return
        events = EVENTS[self.path]()
        for event in {"answers": events, "stalls": events[:4], "mute": [], "fails": [*events[:4], ERROR]}[
            model
        ]:
            name = f"event: {event['type']}\n" if "type" in event else ""
            self.wfile.write(f"{name}data: {event if event == '[DONE]' else json.dumps(event)}\n\n".encode())
        self.server.called.set()
        if model in ("stalls", "mute"):
            self.rfile.read(1)
            self.server.hung_up.set()

    def log_message(self, *_):
        pass


class MockProvider(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.called = threading.Event()
        self.hung_up = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
