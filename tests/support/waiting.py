"""Waiting on a condition rather than on the clock, so that a busy machine fails no test."""

import time


def wait_for(condition, what, timeout=30.0):
    """The first true result of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting for {what} after {timeout:g} s")
        time.sleep(0.01)
    return result
