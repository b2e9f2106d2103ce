"""A slow, blocking question whose one answer serves every port that is waiting for it."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

T = TypeVar("T")


class SharedCall(Generic[T]):
    """Runs a function in a thread, at most once at a time."""

    def __init__(self, function: Callable[[], T]) -> None:
        self._function = function
        self._answer: asyncio.Future[T] | None = None

    async def result(self) -> T:
        """The result of the call in progress, or else of a new one."""
        if self._answer is None or self._answer.done():
            outcome: Future[T] = Future()
            self._answer = asyncio.wrap_future(outcome)
            self._answer.add_done_callback(asyncio.Future.exception)  # all may have stopped waiting
            # Not an executor's thread, for which the daemon would wait when it exits.
            threading.Thread(target=self._run, args=(outcome,), daemon=True).start()
        return await asyncio.shield(self._answer)

    def _run(self, outcome: Future[T]) -> None:
        try:
            outcome.set_result(self._function())
        except Exception as error:
            outcome.set_exception(error)
