"""Logging: JSON lines for a journal or a pipe, and readable lines for a terminal."""

import logging
import os
import select
import sys
from typing import TextIO, cast

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

from nfvpermit._common.text import printable

MAX_WAIT_S = 0.2  # for a reader that has fallen behind, once


def configure_logging(*, quiet: bool = False) -> None:
    """Send the log to stderr; `quiet` keeps only what is fatal."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    outlet = structlog.WriteLogger(cast(TextIO, _Outlet(on_terminal)))
    rendering: list[Processor] = (
        [
            structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=False),
            _defuse,
            structlog.dev.ConsoleRenderer(sort_keys=False, pad_event_to=16),
        ]
        if on_terminal
        else [
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer(),
        ]
    )
    structlog.configure(
        processors=[structlog.processors.add_log_level, *rendering],
        wrapper_class=structlog.make_filtering_bound_logger(
            logging.CRITICAL if quiet else logging.INFO
        ),
        logger_factory=lambda *_: outlet,
    )


class _Outlet:
    """stderr, as a file that drops lines rather than stop the daemon when it cannot take them."""

    def __init__(self, on_terminal: bool) -> None:
        self._notice = "%s" if on_terminal else '{"event": "%s", "level": "warning"}'
        self._lost = 0
        self._is_mid_line = False

    def write(self, line: str) -> None:
        if self._lost:
            notice = self._notice % f"{self._lost} lines were lost: the log could not be written"
            line = "\n" * self._is_mid_line + f"{notice}\n{line}"
        self._lost = 0 if self._send(line.encode(errors="backslashreplace")) else self._lost + 1

    def flush(self) -> None:
        """Nothing is kept back."""

    def _send(self, data: bytes) -> bool:
        if sys.stderr is None:
            return False
        try:
            descriptor, room = sys.stderr.fileno(), select.poll()
            room.register(descriptor, select.POLLOUT)
            while data and room.poll(0 if self._lost else MAX_WAIT_S * 1000):
                sent = os.write(descriptor, data[: select.PIPE_BUF])  # more could block
                self._is_mid_line, data = not data.endswith(b"\n", 0, sent), data[sent:]
        except OSError:  # the reader has gone, or the disk is full
            return False
        return not data


def _defuse(_logger: WrappedLogger, _method: str, event: EventDict) -> EventDict:
    return {key: printable(v) if isinstance(v, str) else v for key, v in event.items()}
