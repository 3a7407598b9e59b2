import asyncio
import base64
import inspect
import json
import re
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass

from .errors import error_for
from .timing import Timing

_MAX_RECENT_TOPICS = 20


@dataclass(frozen=True)
class TokenRequest:
    #: The topics and wildcards that the client subscribes to, and those of its latest calls.
    topics: list[str]
    #: The server refused the last token, or one of these topics, so a cached token will not do.
    refused: bool = False


Fetched = str | None | Awaitable[str | None]
Token = str | Callable[[], Fetched] | Callable[[TokenRequest], Fetched]


def taking_request(function: Callable[..., Fetched]) -> Callable[[TokenRequest], Fetched]:
    """A function that can be called with no argument is: its optional ones mean something else."""
    try:
        inspect.signature(function).bind()
    except TypeError:
        return function
    except ValueError:
        pass  # Some built-in callables have no signature.
    return lambda _: function()


def subject_of(token: str) -> object:
    """Whose JWT this is. Only the server can tell whether that is true."""
    try:
        return json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["sub"]
    except (ValueError, LookupError, TypeError):
        return None


class TokenSource:
    """The token function and its latest result, which all of a client's event loops share."""

    def __init__(self, token: Token) -> None:
        self.renewable = callable(token)
        #: The token and the topics that it was asked for. One value, so that threads need no lock.
        self.latest: tuple[str, Sequence[str]] | None = None
        #: The server has accepted one of its tokens, so it is set up right.
        self.proven = False
        self._function = taking_request(token if callable(token) else lambda: token)

    async def fetch(self, request: TokenRequest) -> str:
        try:
            result = self._function(request)
            given: object = await result if inspect.isawaitable(result) else result
        except Exception as cause:
            why = f"{type(cause).__name__}: {cause}"
            raise error_for("token_unavailable", f"The token function failed: {why}") from cause
        token = re.sub(r"(?i)^Bearer +", "", given.strip()) if isinstance(given, str) else ""
        if token and not (self.renewable and token[0] in '<{"'):
            return token
        # The value stays out of the message, since it may hold a token.
        what = "HTML or JSON" if token else f"a value of type {type(given).__name__}" if given else "nothing"
        error = error_for("token_unavailable", f"Expected a token as a string, and got {what}")
        error.misconfigured = bool(given) and not self.proven
        raise error


class Credentials:
    """One event loop's use of the token. Its concurrent calls share one fetch."""

    def __init__(self, source: TokenSource, timing: Timing) -> None:
        self.source = source
        self.renewable = source.renewable
        #: Counts sign-outs. What began before one must not go on with a token from after it.
        self.session = 0
        self.subscribed: Callable[[], Iterable[str]] = tuple
        self._timing = timing
        self._fetching: tuple[asyncio.Task[str], Sequence[str]] | None = None
        self._recent: list[str] = []
        self._refused = False

    async def get(self, topics: Sequence[str] = ()) -> str:
        """`topics` are those that the caller will use the token for."""
        return (await self.grant(topics))[0]

    async def replace(self, topics: Sequence[str] = ()) -> str:
        """A token to try after a refusal."""
        self.refuse(topics)
        return await self.get(topics)

    async def grant(self, topics: Sequence[str] = ()) -> tuple[str, Sequence[str]]:
        """The token, and the topics that it was asked for."""
        wanted = list(dict.fromkeys([*topics, *self._recent]))
        self._recent = wanted[:_MAX_RECENT_TOPICS]
        if self._fetching is None:
            if (latest := self.source.latest) and not self._refused:
                return latest
            asked = list(dict.fromkeys([*self.subscribed(), *wanted]))
            request = TokenRequest(list(asked), self._refused)
            self._fetching = asyncio.create_task(self._fetch(request)), asked
            self._fetching[0].add_done_callback(self._arrived)
        task, asked_for = self._fetching
        return await asyncio.shield(task), asked_for

    def expire(self) -> bool:
        """Forgets the token, and says whether a different one can be had."""
        self.source.latest = None
        return self.renewable

    def refuse(self, topics: Sequence[str] = ()) -> None:
        """Has the next token asked for as a replacement. Refusals that come together share one fetch."""
        self._refused = True
        if self._fetching and not set(topics) <= set(self._fetching[1]):
            self._fetching = None

    def reset(self) -> None:
        """Forgets all that belongs to the person who was signed in."""
        self.expire()
        self.session += 1
        self._fetching, self._recent = None, []
        self._refused = self.source.proven = False

    async def _fetch(self, request: TokenRequest) -> str:
        try:
            return await asyncio.wait_for(self.source.fetch(request), self._timing.timeout_s)
        except asyncio.TimeoutError:
            why = f"No answer in {self._timing.timeout_s} s"
            raise error_for("token_unavailable", f"The token function failed: {why}") from None

    def _arrived(self, task: asyncio.Task[str]) -> None:
        failed = task.cancelled() or task.exception() is not None
        if self._fetching is None or self._fetching[0] is not task:
            return
        if failed:
            # The function may have failed over one of these, and would again.
            self._recent = []
        else:
            self.source.latest, self._refused = (task.result(), self._fetching[1]), False
        self._fetching = None
