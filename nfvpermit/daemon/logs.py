"""Logging: JSON lines for a journal or a pipe, and readable lines for a terminal."""

import logging
import sys

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

from nfvpermit._common.text import printable


def configure_logging(*, quiet: bool = False) -> None:
    """Send the log to stderr; `quiet` keeps only what is fatal."""
    on_terminal = sys.stderr.isatty()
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
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )


def _defuse(_logger: WrappedLogger, _method: str, event: EventDict) -> EventDict:
    return {key: printable(v) if isinstance(v, str) else v for key, v in event.items()}
