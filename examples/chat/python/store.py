import json
import os
import re
import sqlite3
import uuid
from contextlib import closing
from pathlib import Path
from typing import Any

Json = dict[str, Any]

ROOT = Path(__file__).parent.parent
DATABASE = os.environ.get("DATABASE") or ROOT / "chat.db"

with closing(sqlite3.connect(DATABASE)) as setup:
    setup.executescript((ROOT / "schema.sql").read_text())


def sql(statement: str, *values: str | None) -> list[Json]:
    """Runs one statement on a connection of its own, since threads may not share one."""
    with closing(sqlite3.connect(DATABASE, isolation_level=None)) as database:
        database.row_factory = sqlite3.Row
        return [dict(row) for row in database.execute(statement, values)]


def role_of(user: str, chat: str) -> str | None:
    rows = sql("SELECT role FROM access WHERE user = ? AND chat = ? ORDER BY role", user, chat)
    return rows[0]["role"] if rows else None


def list_chats(user: str) -> list[Json]:
    return sql(
        """SELECT id, title, owner FROM chats
        WHERE title NOT NULL AND id IN (SELECT chat FROM access WHERE user = ?) ORDER BY rowid DESC""",
        user,
    )


def new_chat(user: str) -> str:
    """The user's empty chat, which is made if there is none."""
    empty = sql("SELECT id FROM chats WHERE owner = ? AND title IS NULL", user)
    chat: str = empty[0]["id"] if empty else str(uuid.uuid4())
    sql("INSERT OR IGNORE INTO chats (id, owner) VALUES (?, ?)", chat, user)
    return chat


def load_chat(chat: str) -> Json:
    [row] = sql("SELECT * FROM chats WHERE id = ?", chat)
    readers = [share["user"] for share in sql("SELECT user FROM shares WHERE chat = ?", chat)]
    return {"id": chat, "owner": row["owner"], "readers": readers, "messages": json.loads(row["messages"])}


def save_messages(chat: str, messages: list[Json]) -> None:
    title = next((part["text"][:80] for part in messages[0]["parts"] if part["type"] == "text"), "Untitled")
    sql("UPDATE chats SET messages = ?, title = ? WHERE id = ?", json.dumps(messages), title, chat)


def share_chat(chat: str, user: str) -> bool:
    """Says whether there is such a user."""
    return bool(
        sql("REPLACE INTO shares SELECT ?, name FROM users WHERE name = ? RETURNING user", chat, user)
    )


def search_help(query: str) -> list[Json]:
    words = " OR ".join(f'"{word}"' for word in re.findall(r"\w+", query) or [""])
    return sql("SELECT * FROM help WHERE help MATCH ? ORDER BY rank LIMIT 3", words)


def refund_order(user: str, order: str) -> Json:
    sql("INSERT INTO refunds VALUES (?, ?)", user, order)
    return {"refunded": order}
