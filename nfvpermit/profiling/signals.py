"""Ctrl-C, SIGTERM and SIGHUP unwind through an experiment's cleanups, and never cut one short."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TypeVar

from nfvpermit._common.errors import HostError

T = TypeVar("T")

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class _Stop(BaseException):
    """Not an Exception, so that nothing on the way out mistakes it for a failure to retry."""


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    """Turn the first stop signal into a HostError, raised once the block has cleaned up."""
    received: list[int] = []

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise _Stop

    try:
        with _handling(stop):
            yield
    except _Stop:
        raise HostError(f"stopped by {signal.Signals(received[0]).name}") from None


@contextmanager
def shielded(resource: AbstractContextManager[T]) -> Iterator[T]:
    """`resource`, with stop signals put off while it is set up and while it is cleaned up."""
    stack = ExitStack()
    try:
        with _signals_put_off():
            value = stack.enter_context(resource)
        yield value
    finally:
        with _signals_put_off():
            stack.close()


@contextmanager
def _signals_put_off() -> Iterator[None]:
    received: list[int] = []
    with _handling(lambda number, _frame: received.append(number)):
        yield
    if received:
        signal.raise_signal(received[0])


@contextmanager
def _handling(handler: Callable[[int, object], None]) -> Iterator[None]:
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in _STOP_SIGNALS:
                if signal.getsignal(number) != signal.SIG_IGN:  # nohup asks us to carry on
                    restore.callback(signal.signal, number, signal.signal(number, handler))
        yield
