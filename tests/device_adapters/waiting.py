import asyncio
import inspect
import time


async def until(condition, seconds=60):
    """Wait for a condition, plain or async, to give something true, and return that."""
    deadline = time.monotonic() + seconds
    while True:
        found = condition()
        if inspect.isawaitable(found):
            found = await found
        if found:
            return found
        assert time.monotonic() < deadline, "the condition did not come true in time"
        await asyncio.sleep(0.03)
