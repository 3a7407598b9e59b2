import asyncio
import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from .errors import RingcastError, error_for

Result = TypeVar("Result")


@dataclass(frozen=True)
class Timing:
    timeout_s: float
    heartbeat_s: float
    min_backoff_s: float
    max_backoff_s: float

    async def back_off(self, attempt: int, error: RingcastError) -> None:
        ceiling_s = min(self.max_backoff_s, self.min_backoff_s * 2 ** min(attempt, 32))
        await asyncio.sleep((error.retry_after_ms or 0) / 1000 + ceiling_s * random.uniform(0.2, 1))

    async def limit(self, work: Awaitable[Result], last_error: Callable[[], object] = lambda: None) -> Result:
        try:
            return await asyncio.wait_for(work, self.timeout_s)
        except asyncio.TimeoutError:
            why = f": {last_error()}" if last_error() else ""
            raise error_for("timeout", f"No answer in {self.timeout_s} s{why}") from None
