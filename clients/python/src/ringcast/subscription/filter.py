from typing import Any

from ..protocol import Filter, Message

_MISSING = object()


def passes_filter(message: Message, wanted: Filter) -> bool:
    """The server's test, repeated here because subscriptions that overlap share what the server sends."""
    if "types" in wanted and message.type not in wanted["types"]:
        return False
    return all(_same(_value_at(message.data, path), value) for path, value in wanted.get("data", {}).items())


def _value_at(data: Any, path: str) -> Any:
    for field in [path] if isinstance(data, dict) and path in data else path.split("."):
        if isinstance(data, list):
            data = {str(index): item for index, item in enumerate(data)}
        data = data.get(field, _MISSING) if isinstance(data, dict) else _MISSING
    return data


def _same(left: object, right: object) -> bool:
    # In Python, unlike JSON, true equals 1.
    return left == right and isinstance(left, bool) == isinstance(right, bool)
