"""Ending a background task for certain."""

import asyncio


async def end_task(task: asyncio.Task[None]) -> None:
    # Python 3.11's wait_for swallows a cancellation that comes together with its result.
    while not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=2)
