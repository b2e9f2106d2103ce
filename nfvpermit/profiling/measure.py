"""Runs the operator's commands: one that measures, and others that make load meanwhile.

A command is a list of arguments and no shell reads it. Its settings arrive as NFVPERMIT_*
environment variables. It has a process group of its own, which does not outlive us.
"""

import os
import re
import select
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO

from nfvpermit._common.errors import HostError, InputError, quoted
from nfvpermit.profiling.signals import shielded

Settings = Mapping[str, str | float]

DEFAULT_TIMEOUT_S = 300.0
MAX_READING = 1e15
_KEPT_OUTPUT_BYTES = 8192
_SHOWN_ERROR_LINES = 5
_GRACE_S = 3.0
_START_S = 60.0
_NUMBER = re.compile(r"\+?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SHELL_OPERATORS = {"|", "||", "&", "&&", ";", ">", ">>", "<", "2>", "2>&1"}
# Its input ends when we do, even by SIGKILL, and it then ends the command's process group.
_WATCHER = "import os, sys; os.killpg(int(sys.stdin.read()), 9)"


def split_command(text: str, option: str) -> list[str]:
    """The arguments of a command that was given as one `option`, quoted as for a shell."""
    try:
        arguments = shlex.split(text)
    except ValueError as error:
        raise InputError(f"{option}: {quoted(text)}: {error}; balance the quotes") from None
    if operator := next((word for word in arguments if word in _SHELL_OPERATORS), None):
        raise InputError(
            f"{option}: {quoted(operator)} needs a shell, and none is used; "
            "put the command in a script, or write sh -c '...'"
        )
    check_command(arguments, option)
    return arguments


def check_command(arguments: Sequence[str], source: str, folder: Path | None = None) -> None:
    """Refuse a command that could not start in `folder`, before the host is touched."""
    if not arguments or not arguments[0] or any("\0" in word for word in arguments):
        raise InputError(f"{source}: the command is empty or holds a NUL; name a program to run")
    program = arguments[0]
    if "/" in program and folder is not None:
        program = str(folder.absolute() / program)
    if shutil.which(program) is None:
        raise InputError(
            f"{source}: {quoted(arguments[0])} is not a program that can be run; install it, "
            "or give its path (./NAME) and make it executable"
        )


def measure(
    arguments: Sequence[str],
    settings: Settings,
    *,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    folder: Path | None = None,
    cpus: Collection[int] | None = None,
) -> float:
    """Run a measuring command, and give the number that is the last line it printed."""
    role = "the measuring command"
    with background(arguments, settings, role=role, folder=folder, cpus=cpus) as process:
        if not process.wait(timeout_s):
            raise process.failure(f"did not end within {timeout_s:g} s; mend it or allow more time")
    if process.status != 0:
        raise process.failure(process.ending())
    line = process.last_line()
    if not _NUMBER.fullmatch(line) or float(line) > MAX_READING:
        printed = f"ended its output with {quoted(line)}" if line else "printed nothing"
        raise process.failure(f"{printed}; its last line must be one number, 0 or more, no unit")
    return float(line)


def background(
    arguments: Sequence[str],
    settings: Settings,
    *,
    role: str = "the load command",
    folder: Path | None = None,
    cpus: Collection[int] | None = None,
) -> AbstractContextManager["Process"]:
    """Run a command, on `cpus` if given, until the block ends. `role` names it in errors."""
    variables = {f"NFVPERMIT_{key.upper()}": _as_text(value) for key, value in settings.items()}
    return shielded(_started(arguments, variables, role, folder, cpus))


class Process:
    """A command that we started, and the end of what it has printed."""

    def __init__(self, child: subprocess.Popen[bytes], description: str) -> None:
        assert child.stdout is not None
        assert child.stderr is not None
        self.pid = child.pid
        self._child = child
        self._description = description
        self._output = _Tail(child.stdout)
        self._errors = _Tail(child.stderr)

    @property
    def status(self) -> int | None:
        """Its exit status, minus the signal that killed it, or None while it runs."""
        if self._child.returncode is not None:
            return self._child.returncode
        # Left unreaped, it keeps its id, so that the group we signal later is still ours.
        ended = os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        if ended is None:
            return None
        return ended.si_status if ended.si_code == os.CLD_EXITED else -ended.si_status

    def wait(self, seconds: float) -> bool:
        """Wait for it to end, and say whether it has."""
        deadline = time.monotonic() + seconds
        pause = 0.001
        while self.status is None and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(pause, left))
            pause = min(pause * 1.3, 0.1)
        return self.status is not None

    def wait_until(self, is_ready: Callable[[], object]) -> None:
        """Wait for a load to get under way."""
        deadline = time.monotonic() + _START_S
        while not is_ready():
            self.check_running()
            if time.monotonic() > deadline:
                raise self.failure(f"was not ready after {_START_S:g} s; try a quieter host")
            time.sleep(0.01)

    def check_running(self) -> None:
        """Raise if a load has ended, since what was measured beside it then means nothing."""
        if self.status is not None:
            self._stop()
            raise self.failure(f"{self.ending()}; it must run until it is stopped")

    def last_line(self) -> str:
        """The last line of its output that is not blank."""
        return "".join(self._output.lines()[-1:])

    def ending(self) -> str:
        """How it ended, in words."""
        status = self.status or 0
        if status < 0:
            return f"was killed by signal {-status} ({signal.strsignal(-status)})"
        return f"exited with status {status}"

    def failure(self, what: str) -> HostError:
        """An error that names the command, its settings and its last complaints."""
        said = [f"  it said: {line[:300]}" for line in self._errors.lines()[-_SHOWN_ERROR_LINES:]]
        return HostError("\n".join([f"{self._description} {what}", *said]))

    def _stop(self) -> None:
        if self._child.returncode is not None:
            return
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGTERM)
            self.wait(_GRACE_S)
            os.killpg(self.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):
            self._child.wait(_GRACE_S)
        self._output.close()
        self._errors.close()


class _Tail:
    """Drains a pipe, so that its writer never blocks, and keeps only the end."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._kept = b""
        self._closing = threading.Event()
        self._reader = threading.Thread(target=self._drain, args=(pipe,), daemon=True)
        self._reader.start()

    def lines(self) -> list[str]:
        lines = self._kept.decode(errors="replace").splitlines()
        return [line.strip() for line in lines if line.strip()]

    def close(self) -> None:
        self._closing.set()
        self._reader.join(_GRACE_S)

    def _drain(self, pipe: IO[bytes]) -> None:
        readable = select.poll()
        readable.register(pipe, select.POLLIN)
        with pipe:
            # A daemon that the command left behind may hold the pipe open for ever.
            while True:
                closing = self._closing.is_set()
                if readable.poll(0 if closing else 200):
                    chunk = os.read(pipe.fileno(), 2**20)
                    self._kept = (self._kept + chunk)[-_KEPT_OUTPUT_BYTES:]
                    closing = closing or not chunk
                if closing:
                    return


@contextmanager
def _started(
    arguments: Sequence[str],
    variables: Mapping[str, str],
    role: str,
    folder: Path | None,
    cpus: Collection[int] | None,
) -> Iterator[Process]:
    description = f"{role} {quoted(shlex.join(arguments))}"
    if variables:
        description += f" (with {' '.join(f'{key}={value}' for key, value in variables.items())})"
    with _watcher() as watch:
        try:
            with _children_pinned(cpus):
                child = subprocess.Popen(
                    arguments,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.PIPE,
                    cwd=folder,
                    env={**os.environ, **variables},
                    start_new_session=True,
                )
                watch(child.pid)
        except OSError as error:
            raise HostError(
                f"{description} could not start: {error.strerror}; check its path, "
                "its #! line and the CPUs that it is given"
            ) from None
        process = Process(child, description)
        try:
            yield process
        finally:
            process._stop()


@contextmanager
def _watcher() -> Iterator[Callable[[int], None]]:
    """Starts before the command, so that one write of its process group guards it."""
    with subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _WATCHER],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as watcher:

        def watch(group: int) -> None:
            assert watcher.stdin is not None
            # A watcher that someone has killed must not stop the measurement.
            with suppress(BrokenPipeError):
                watcher.stdin.write(b"%d" % group)

        try:
            yield watch
        finally:
            watcher.kill()


@contextmanager
def _children_pinned(cpus: Collection[int] | None) -> Iterator[None]:
    """A child inherits its parent thread's CPUs, so it never runs anywhere else."""
    if cpus is None:
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cpus)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def _as_text(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"
