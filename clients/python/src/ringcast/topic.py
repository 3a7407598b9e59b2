import base64
import re
from urllib.parse import quote

from .errors import error_for


def topic_segment(id: str) -> str:
    """The one topic segment that stands for an id such as `auth0|123`."""
    if re.fullmatch(r"(?!--)[A-Za-z0-9_-]+", id):
        return id
    return "--" + base64.urlsafe_b64encode(id.encode()).decode().rstrip("=")


def matches_topic(pattern: str, topic: str) -> bool:
    if "*" not in pattern:
        return pattern == topic
    segments = topic.split(".")
    # How many leading segments the pattern so far can stand for.
    covered = {0}
    for part in pattern.split("."):
        if part == "**":
            covered = set(range(min(covered, default=len(segments)) + 1, len(segments) + 1))
        else:
            covered = {n + 1 for n in covered if n < len(segments) and part in ("*", segments[n])}
    return len(segments) in covered


def path_segment(name: str) -> str:
    # URL parsers drop these, which would send the call to another route.
    if name in ("", ".", ".."):
        raise error_for("invalid_request", f'"{name}" is not a valid name')
    return quote(name, safe="")


def topic_path(topic: str) -> str:
    return f"/v1/topics/{path_segment(topic)}"


def stream_path(topic: str, stream_id: str) -> str:
    return f"{topic_path(topic)}/streams/{path_segment(stream_id)}"
