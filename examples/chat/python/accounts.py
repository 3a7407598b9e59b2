import hashlib
import hmac
import re
import uuid

from flask import Blueprint, Response, abort, g, jsonify, request

from store import sql

accounts = Blueprint("accounts", __name__)


def hash_of(password: str, salt: str) -> str:
    return hashlib.scrypt(password.encode(), salt=salt.encode(), n=16384, r=8, p=1, dklen=32).hex()


@accounts.post("/api/session")
def sign_in() -> Response:
    name, password = str(request.json.get("name", "")), str(request.json.get("password", ""))
    if not re.fullmatch("[a-z0-9]{1,32}", name):
        abort(400, "A name has up to 32 small letters and digits")
    if len(password) < 8:
        abort(400, "A password has at least 8 characters")
    salt, session = str(uuid.uuid4()), str(uuid.uuid4())
    # The first sign-in under a name creates the account.
    sql("INSERT OR IGNORE INTO users VALUES (?, ?, ?)", name, salt, hash_of(password, salt))
    [user] = sql("SELECT * FROM users WHERE name = ?", name)
    if not hmac.compare_digest(hash_of(password, user["salt"]), user["hash"]):
        abort(403, "That name has another password")
    sql("INSERT INTO sessions VALUES (?, ?)", session, name)
    response = jsonify({})
    response.set_cookie("session", session, httponly=True, samesite="Lax")
    return response


@accounts.delete("/api/session")
def sign_out() -> Response:
    sql("DELETE FROM sessions WHERE id = ?", request.cookies["session"])
    return jsonify({})


@accounts.before_app_request
def identify() -> None:
    """Sets `g.user` for every other route of the API. Put your own sign-in in its place."""
    if request.path.startswith("/api/") and request.endpoint != "accounts.sign_in":
        sessions = sql("SELECT user FROM sessions WHERE id = ?", request.cookies.get("session"))
        g.user = sessions[0]["user"] if sessions else abort(401, "Sign in first")
