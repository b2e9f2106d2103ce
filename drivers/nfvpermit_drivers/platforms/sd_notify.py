"""Telling systemd how the service is doing, as sd_notify(3) describes."""

import os
import socket
import time
from collections.abc import Mapping
from contextlib import suppress

MAX_STATUS_CHARACTERS = 500  # systemd ignores a message of more than 4,096 bytes


class Notifier:
    """Never blocks or raises, and does nothing when systemd is not listening."""

    def __init__(self, environ: Mapping[str, str]) -> None:
        self._address = _address(environ.get("NOTIFY_SOCKET", ""))
        self._last_status: str | None = None
        # systemd restarts us after this long without `watchdog()`; call it twice as often or more.
        self.watchdog_interval_s: float | None = _watchdog_interval_s(environ)

    def ready(self) -> None:
        """Start-up, or a reload, is complete."""
        self._send("READY=1")

    def reloading(self) -> None:
        """A reload has begun; `ready` must follow, even if it fails."""
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        """Shutdown has begun."""
        self._send("STOPPING=1")

    def watchdog(self) -> None:
        """The control loop is still turning."""
        if self.watchdog_interval_s is not None:
            self._send("WATCHDOG=1")

    def status(self, text: str) -> None:
        """Set the line that `systemctl status` shows."""
        if text == self._last_status:
            return
        # A newline would start another assignment.
        line = "".join(c if c.isprintable() else " " for c in text[:MAX_STATUS_CHARACTERS])
        if self._send(f"STATUS={line}"):
            self._last_status = text

    def _send(self, message: str) -> bool:
        if self._address is not None:
            kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
            with suppress(OSError, ValueError), socket.socket(socket.AF_UNIX, kind) as sender:
                sender.sendto(message.encode(), self._address)
                return True
        return False


def _address(name: str) -> str | None:
    if name.startswith("@"):  # the abstract namespace
        return "\0" + name[1:]
    return name if name.startswith("/") else None


def _watchdog_interval_s(environ: Mapping[str, str]) -> float | None:
    try:
        microseconds = int(environ.get("WATCHDOG_USEC", ""))
        watched_pid = int(environ.get("WATCHDOG_PID", os.getpid()))
    except ValueError:
        return None
    return microseconds / 1e6 if watched_pid == os.getpid() and 0 < microseconds < 2**64 else None
