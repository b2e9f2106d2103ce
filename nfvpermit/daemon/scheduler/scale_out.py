"""Runs the operator's scale-out command beside the control loop, which never waits for it."""

import os
import signal
import stat
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import structlog

from nfvpermit._common.errors import HostError
from nfvpermit.daemon.scheduler.settings import PLACEHOLDER

_GRACE_S = 2.0
_STANDARD_ERROR = 2
# With these a command could speak to systemd in the daemon's name.
_OUR_VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC")
_LEFT_BEHIND = (
    "the scale-out command left processes in nfvpermit's own service, which systemd ends with the "
    "daemon; start a replica with systemd-run or systemctl instead"
)
_SANDBOX_HINT = "to let it reach systemd and write the config, add the drop-in scale-out.conf"

log = structlog.get_logger()


class _Run(NamedTuple):
    process: subprocess.Popen[bytes]
    deadline: float


class ScaleOutCommands:
    """At most one running command for each element."""

    def __init__(self, *, dry_run: bool) -> None:
        self._dry_run = dry_run
        self._runs: dict[str, _Run] = {}

    def is_running(self, element: str) -> bool:
        """Whether the element's last command has yet to end."""
        return element in self._runs

    def start(
        self, command: Sequence[str], values: Mapping[str, str], folder: Path, deadline: float
    ) -> None:
        """Start a command with `values` in its placeholders and its environment."""
        arguments = [PLACEHOLDER.sub(lambda m: values.get(m[1], m[0]), word) for word in command]
        if self._dry_run:
            log.info("would run", element=values["element"], command=arguments)
            return
        environment = {key: text for key, text in os.environ.items() if key not in _OUR_VARIABLES}
        environment.update({f"NFVPERMIT_{key.upper()}": text for key, text in values.items()})
        try:
            process = subprocess.Popen(
                arguments,
                stdin=subprocess.DEVNULL,
                stdout=_STANDARD_ERROR,  # what it prints joins the daemon's log
                cwd=folder,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            raise HostError(
                f"cannot run {arguments[0]}: {error.strerror}; mend scheduler.scale_out_command"
            ) from None
        self._runs[values["element"]] = _Run(process, deadline)

    def poll(self, now: float) -> int:
        """Reap the commands that have ended, kill those that are late, and count the failures."""
        failures = 0
        for element, (process, deadline) in list(self._runs.items()):
            status = process.poll()
            if status is None:
                if now >= deadline:
                    _signal_group(process, signal.SIGKILL)
                continue
            del self._runs[element]
            if _under_systemd() and status >= 0 and _group_lives(process):
                log.warning(_LEFT_BEHIND, element=element)
            if status == 0:
                log.info("scale-out command finished", element=element)
                continue
            failures += 1
            timed_out = status == -signal.SIGKILL and now >= deadline
            what = "ran past scale_out_timeout and was killed" if timed_out else "failed"
            hint = {"hint": _SANDBOX_HINT} if _is_cut_off_from_systemd() else {}
            log.warning(f"scale-out command {what}", element=element, status=status, **hint)
        return failures

    def close(self) -> None:
        """End the commands that still run, since nothing would time them out."""
        for process, _ in self._runs.values():
            _signal_group(process, signal.SIGTERM)
        for element, (process, _) in self._runs.items():
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_S)
            _signal_group(process, signal.SIGKILL)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_S)
            log.warning("scale-out command stopped with the daemon", element=element)
        self._runs.clear()


def _under_systemd() -> bool:
    return "INVOCATION_ID" in os.environ and os.getppid() == 1


def _is_cut_off_from_systemd() -> bool:
    """The unit's InaccessiblePaths puts a file without permissions over systemd's socket."""
    try:
        return stat.S_IMODE(Path("/run/systemd/private").stat().st_mode) == 0
    except OSError:
        return False


def _group_lives(process: subprocess.Popen[bytes]) -> bool:
    try:
        os.killpg(process.pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _signal_group(process: subprocess.Popen[bytes], number: int) -> None:
    if process.returncode is None:  # until it is reaped, the group's id cannot be another's
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, number)
