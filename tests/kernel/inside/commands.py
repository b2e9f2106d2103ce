"""The guest's processes: nfvpermit's commands, and stand-ins for VNFs."""

import ctypes
import fcntl
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from contextlib import suppress
from pathlib import Path

import zmq

from nfvpermit import HostError
from nfvpermit.cli.app import main
from nfvpermit.client import Client
from nfvpermit_drivers.processes import perf
from tests.kernel.inside.files import RESCTRL

BUSYBOX = "/run/busybox"
_CAPABILITY_VERSION_3 = 0x20080522
_started = []  # each leads a process group


def run(*command):
    """The exit status and the output of a program."""
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    return done.returncode, done.stdout


def start_shell(script, cpus=None):
    """The pid of a shell that runs `script`."""
    pid = os.posix_spawn(BUSYBOX, ["sh", "-c", script], os.environ, setsid=True)
    _started.append(pid)
    if cpus:
        os.sched_setaffinity(pid, cpus)
    return pid


def start_nfvpermit(output, *arguments):
    """The pid of `nfvpermit ARGUMENTS`. A fork saves the many seconds that Python's start takes."""
    descriptor = os.open(output, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)

    def command():
        for stream in (1, 2):
            os.dup2(descriptor, stream)
        main(list(arguments))

    try:
        return _fork(command)
    finally:
        os.close(descriptor)


def start_reader():
    """The pid of a program that holds resctrl's shared lock half of the time, and never writes."""

    def read_for_ever():
        folder = os.open(RESCTRL, os.O_RDONLY)
        while True:
            for operation in (fcntl.LOCK_SH, fcntl.LOCK_UN):
                fcntl.flock(folder, operation)
                time.sleep(0.3)

    return _fork(read_for_ever)


def start_threads(count):
    """The pid of a process with so many idle threads beside its main one."""

    def idle():
        for _ in range(count):
            threading.Thread(target=threading.Event().wait).start()
        threading.Event().wait()

    return _fork(idle)


def threads(pid):
    return sorted(int(task.name) for task in Path(f"/proc/{pid}/task").iterdir())


def allowed_cpus(thread):
    return sorted(os.sched_getaffinity(thread))


def send_signal(pid, number):
    os.kill(pid, number)


def exit_status(pid):
    """A list of the exit status of a process that we started; empty while it runs."""
    ended = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    if ended is None:
        return []
    return [ended.si_status if ended.si_code == os.CLD_EXITED else -ended.si_status]


def end_all():
    while _started:
        pid = _started.pop()
        with suppress(ProcessLookupError):
            os.killpg(pid, signal.SIGKILL)
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


def ask(operation, **fields):
    """The daemon's answer, or None if there is no daemon."""
    try:
        with Client("ipc:///run/nfvpermit/api.sock", timeout=120) as client:
            return client.call(operation, **fields)
    except HostError as error:
        if "no daemon" not in str(error):
            raise
        return None
    finally:
        zmq.Context.instance().term()  # its threads must not be there at the next fork


def perf_problem(without):
    """Why the perf driver cannot count pid 1's time without these capabilities, or None."""
    libc = ctypes.CDLL(None)
    header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0)
    sets = (ctypes.c_uint32 * 6)()  # effective, permitted, inheritable; then their high words
    assert libc.capget(header, sets) == 0
    effective = sets[0]
    group = perf.CounterGroup({"clock": perf.TASK_CLOCK})
    try:
        sets[0] &= ~sum(1 << capability for capability in without)
        assert libc.capset(header, sets) == 0
        group.follow(threads={1})
        return group.problems.get("clock")
    finally:
        group.close()
        sets[0] = effective
        assert libc.capset(header, sets) == 0


def _fork(work):
    if pid := os.fork():
        _started.append(pid)
        return pid
    status = 1
    try:
        os.setsid()
        work()
    except SystemExit as stop:
        status = stop.code or 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
