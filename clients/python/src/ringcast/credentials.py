import asyncio
import inspect
import re
from collections.abc import Awaitable, Callable

from .errors import error_for

Token = str | Callable[[], str | Awaitable[str]]


class Credentials:
    """Holds the current token, so that concurrent calls share one fetch of it."""

    def __init__(self, source: Token) -> None:
        self._source = source
        self._current: str | None = None
        self._fetching: asyncio.Task[str] | None = None

    async def get(self) -> str:
        if self._current is not None:
            return self._current
        if self._fetching is None or self._fetching.done():
            self._fetching = asyncio.create_task(self._fetch())
        try:
            return await asyncio.shield(self._fetching)
        except asyncio.CancelledError:
            # A fetch that outlasted its caller may never end, and the next caller should not wait for it.
            self._fetching = None
            raise

    def expire(self) -> bool:
        """Forgets the token, and says whether a different one can be had."""
        self._current = None
        return callable(self._source)

    async def _fetch(self) -> str:
        try:
            given = self._source() if callable(self._source) else self._source
            token = await given if inspect.isawaitable(given) else given
            self._current = re.sub(r"(?i)^Bearer +", "", token.strip())
        except Exception as cause:
            raise error_for("token_unavailable", f"The token callback failed: {cause}") from cause
        return self._current
