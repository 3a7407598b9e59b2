import logging
import os
from typing import Any

from flask import Flask, Response, abort, g, request
from ringcast import SyncPubSubClient, session_ids, sign_token
from ringcast.ai_sdk import stream_chat
from werkzeug.exceptions import HTTPException
from werkzeug.serving import make_server

from accounts import accounts
from assistant import answer
from store import ROOT, Json, list_chats, load_chat, new_chat, role_of, save_messages, share_chat

RINGCAST_URL, JWT_SECRET = os.environ["RINGCAST_URL"], os.environ["JWT_SECRET"]

ringcast = SyncPubSubClient(
    url=RINGCAST_URL,
    token=lambda: sign_token(JWT_SECRET, "backend", claims={"scope": "pubsub:service"}),
)

app = Flask(__name__, static_folder=ROOT / "dist", static_url_path="")
app.config["MAX_CONTENT_LENGTH"] = 4 * 1024 * 1024
app.register_blueprint(accounts)


def refresh_list(user: str) -> None:
    """Tells a user's open tabs to fetch their list of chats again."""
    ringcast.publish(f"user.{user}.chats", {"type": "changed", "data": {}})


def check(chat: object, *roles: str) -> None:
    if role_of(g.user, str(chat)) not in roles:
        abort(404, "You have no such chat")


@app.get("/")
def page() -> Response:
    return app.send_static_file("index.html")


@app.get("/api/session")
def session() -> Json:
    return {"user": g.user, "ringcastUrl": RINGCAST_URL, "model": os.environ["OPENAI_MODEL"]}


@app.post("/api/token")
def token() -> Json:
    wanted = session_ids(request.json.get("topics"))
    owned = [chat for chat in wanted if role_of(g.user, chat) == "owner"]
    shared = [chat for chat in wanted if role_of(g.user, chat) == "reader"]
    return {"token": sign_token(JWT_SECRET, g.user, sessions=owned, shared_sessions=shared)}


@app.post("/api/chat")
def chat() -> tuple[Any, int]:
    user, body = g.user, request.json
    check(body.get("id"), "owner")
    response = stream_chat(
        ringcast,
        body,
        answer=lambda messages: answer(user, messages),
        save=lambda messages: save_messages(body["id"], messages),
    )
    refresh_list(user)
    return response


@app.get("/api/chats")
def chats() -> list[Json]:
    return list_chats(g.user)


@app.post("/api/chats")
def create_chat() -> Json:
    return {"id": new_chat(g.user)}


@app.get("/api/chats/<chat>")
def saved_chat(chat: str) -> Json:
    check(chat, "owner", "reader")
    return load_chat(chat)


@app.post("/api/chats/<chat>/readers")
def share(chat: str) -> Any:
    check(chat, "owner")
    name = str(request.json.get("name"))
    if not share_chat(chat, name):
        abort(404, "Nobody has that name")
    refresh_list(name)
    return load_chat(chat)["readers"]


@app.errorhandler(HTTPException)
def refuse(error: HTTPException) -> Response:
    return Response(error.description, error.code, mimetype="text/plain")


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    server = make_server("127.0.0.1", int(os.environ.get("PORT") or 3000), app, threaded=True)
    print(f"Chat      http://127.0.0.1:{server.port}", flush=True)
    server.serve_forever()
