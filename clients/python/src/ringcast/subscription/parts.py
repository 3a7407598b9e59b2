from typing import Any

#: One part of an answer, as in the REST snapshot. Every part has `type` and `step`.
Part = dict[str, Any]

_GROWING_FIELDS = {"text": "text", "reasoning": "text", "tool": "input"}


def with_part(parts: tuple[Part, ...], step: int, change: Part, is_new: bool, piece: str) -> tuple[Part, ...]:
    """The parts once `change` has been set on its part, and `piece` added to that part's text or input."""
    at = len(parts) if is_new else _index_of(parts, step, change)
    known: Part = parts[at] if at < len(parts) else {"step": step}
    given = {name: value for name, value in change.items() if name != "id" or value is not None}
    part = {**known, **given, "step": known["step"]}
    if field := _GROWING_FIELDS.get(part["type"]):
        so_far = part.get(field)
        part[field] = join_delta(so_far if isinstance(so_far, str) else "", piece)
    return (*parts[:at], part, *parts[at + 1 :])


def _index_of(parts: tuple[Part, ...], step: int, change: Part) -> int:
    kind, part_id = change["type"], change.get("id")
    for at in reversed(range(len(parts))):
        part = parts[at]
        is_same_kind = part["type"] == kind and (kind != "data" or part.get("name") == change.get("name"))
        if part_id is None:
            return at if is_same_kind and part["step"] == step else len(parts)
        if is_same_kind and part.get("id") == part_id:
            return at
    return len(parts)


def shown(parts: tuple[Part, ...], kind: str) -> str:
    """The texts of one type, with a blank line where a step, a call or a new summary comes between two."""
    pieces: list[str] = []
    step = -1
    for part in parts:
        if part["type"] == "tool":
            step = -1
        elif part["type"] == kind and part["text"]:
            if pieces and (part["step"] != step or (kind == "reasoning" and "id" in part)):
                pieces.append("\n\n")
            pieces.append(part["text"])
            step = part["step"]
    return "".join(pieces)


def join_delta(text: str, piece: str) -> str:
    """Two deltas can split a surrogate pair, which Python would keep as two broken characters."""
    if "\ud800" <= text[-1:] <= "\udbff" and "\udc00" <= piece[:1] <= "\udfff":
        return (
            text[:-1] + (text[-1] + piece[0]).encode("utf-16", "surrogatepass").decode("utf-16") + piece[1:]
        )
    return text + piece
