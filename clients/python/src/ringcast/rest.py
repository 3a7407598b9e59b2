import asyncio
import itertools
import json
import ssl
from collections.abc import Mapping
from typing import Any

import aiohttp

from .credentials import Credentials
from .errors import AuthError, RingcastError, UnavailableError, error_for, error_from, link_error
from .protocol import present, to_json
from .timing import Timing


class Rest:
    def __init__(
        self, url: str, credentials: Credentials, timing: Timing, tls: ssl.SSLContext | None
    ) -> None:
        self.url = url
        self.credentials = credentials
        self.timing = timing
        # For a timeout to name as its cause.
        self.last_error: RingcastError | None = None
        self._tls = tls
        self._held: tuple[aiohttp.ClientSession, asyncio.Task[None]] | None = None

    @property
    def session(self) -> aiohttp.ClientSession:
        """Made on first use. A task owns it, so it closes with the event loop if nobody closes the client."""
        if self._held is None or self._held[1].done():
            # No pool limit: each pipe holds a connection for as long as its answer runs.
            connector = aiohttp.TCPConnector(limit=0, ssl=self._tls or True)
            session = aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout())
            self._held = session, asyncio.create_task(_hold(session))
        return self._held[0]

    async def close(self) -> None:
        if self._held is not None:
            (session, holder), self._held = self._held, None
            holder.cancel()
            await session.close()

    async def send(self, method: str, path: str, query: Mapping[str, Any] | None, body: Any) -> Any:
        """One attempt."""
        headers = {"Authorization": f"Bearer {await self.credentials.get()}"}
        params = present(**query or {})
        try:
            async with self.session.request(
                method, self.url + path, params=params, data=body, headers=headers
            ) as response:
                self.last_error = None
                return self._result(response.status, await response.read())
        except (aiohttp.ClientError, OSError) as cause:
            raise link_error(cause) from None

    async def request(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, Any] | None = None,
        body: Any = None,
        retry: bool = True,
    ) -> Any:
        """Retries temporary failures until the timeout, and a refused token once."""
        encoded = None if body is None else to_json(body).encode()

        async def attempts() -> Any:
            renewed = False
            for attempt in itertools.count():
                try:
                    return await self.send(method, path, query, encoded)
                except AuthError:
                    if renewed or not self.credentials.expire():
                        raise
                    renewed = True
                except UnavailableError as error:
                    if not retry:
                        raise
                    self.last_error = error
                    await self.timing.back_off(attempt, error)

        return await self.timing.limit(attempts(), lambda: self.last_error)

    def _result(self, status: int, raw: bytes) -> Any:
        try:
            body = json.loads(raw)
        except ValueError:
            body = None
        if status == 204 or (status < 300 and body is not None):
            return body
        if isinstance(body, dict) and "code" in body:
            raise error_from(body)
        raise error_for(
            "invalid_request" if status < 500 else "unavailable", f"HTTP {status} from {self.url}"
        )


async def _hold(session: aiohttp.ClientSession) -> None:
    async with session:
        await asyncio.Event().wait()
