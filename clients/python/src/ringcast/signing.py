import base64
import hmac
import re
import secrets
import time
from collections.abc import Iterable, Mapping
from typing import Any
from uuid import UUID

from .protocol import present, to_json
from .topic import topic_segment

Id = str | int | UUID


def sign_token(
    secret: str,
    user: Id,
    *,
    org: Id | None = None,
    name: str | None = None,
    picture: str | None = None,
    sessions: Iterable[Id] | None = None,
    shared_sessions: Iterable[Id] | None = None,
    agents: Iterable[Id] | None = None,
    spaces: Iterable[Id] | None = None,
    rooms: Iterable[Id] | None = None,
    subscribe: Iterable[str] | None = None,
    publish: Iterable[str] | None = None,
    expires_in_s: int = 3600,
    claims: Mapping[str, Any] | None = None,
) -> str:
    """
    A user's token, signed with the server's `JWT_SECRET`.

    The user may read `chat.session.<id>` for each of `sessions` and `shared_sessions`, and stop answers in
    the former. `subscribe` and `publish` grant topics or wildcards whatever the rules say. `claims` are added
    as they are, such as `iss` and `aud` for a server that expects them.
    """
    if not isinstance(secret, str) or not secret:
        raise TypeError("sign_token() needs the server's JWT_SECRET as its first argument")
    now = int(time.time())
    payload = present(
        sub=_text("user", user),
        org_id=None if org is None else _text("org", org),
        name=name,
        picture=picture,
        **_lists(
            sessions=sessions, shared_sessions=shared_sessions, agents=agents, spaces=spaces, rooms=rooms
        ),
        pubsub=_lists(subscribe=subscribe, publish=publish) or None,
        # Lets an administrator revoke this token alone.
        jti=secrets.token_urlsafe(16),
        iat=now,
        exp=now + expires_in_s,
    )
    parts = {"alg": "HS256", "typ": "JWT"}, {**payload, **(claims or {})}
    signed = ".".join(_base64url(to_json(part).encode()) for part in parts)
    return f"{signed}.{_base64url(hmac.digest(secret.encode(), signed.encode(), 'sha256'))}"


def session_ids(topics: object) -> list[str]:
    """The ids of the conversations among a token request's topics. A page sent them: expect anything."""
    names = [topic for topic in topics if isinstance(topic, str)] if isinstance(topics, (list, tuple)) else []
    found = (re.fullmatch(r"chat\.session\.([A-Za-z0-9_-]+)", name) for name in names)
    return list(dict.fromkeys(id for match in found if match and (id := _id_of(match[1]))))


def _id_of(segment: str) -> str | None:
    """Undoes `topic_segment`."""
    try:
        id = base64.urlsafe_b64decode(segment[2:] + "==").decode() if segment.startswith("--") else segment
    except ValueError:
        return None
    return id if topic_segment(id) == segment else None


def _text(option: str, id: object) -> str:
    # Anything else, such as a model or None, would become the text of its description.
    if not isinstance(id, (str, int, UUID)) or id == "":
        raise TypeError(f"sign_token() needs text, a number or a UUID for {option!r}, and got {id!r}")
    return str(id)


def _lists(**options: Iterable[Id] | None) -> dict[str, list[str]]:
    if whole := [option for option, ids in options.items() if isinstance(ids, str)]:
        raise TypeError(f"sign_token() needs a list for {whole[0]!r}, and got a string")
    return {option: [_text(option, id) for id in ids] for option, ids in options.items() if ids is not None}


def _base64url(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")
