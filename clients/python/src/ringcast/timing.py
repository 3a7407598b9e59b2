import asyncio
import math
import random
import time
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

    async def limit(
        self,
        work: Awaitable[Result],
        last_error: Callable[[], object] = lambda: None,
        excused_at: Callable[[], float] = lambda: -math.inf,
    ) -> Result:
        """`excused_at` is the latest monotonic time with a good reason to wait. The limit runs from it."""
        task = asyncio.ensure_future(work)
        left_s = self.timeout_s
        try:
            while left_s > 0 and not task.done():
                await asyncio.wait((task,), timeout=left_s)
                left_s = excused_at() + self.timeout_s - time.monotonic()
        except asyncio.CancelledError:
            await _cancel(task)
            raise
        if task.done():
            return task.result()
        await _cancel(task)
        why = f": {last_error()}" if last_error() else ""
        raise error_for("timeout", f"No answer in {self.timeout_s} s{why}")


async def _cancel(task: asyncio.Future[Result]) -> None:
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
