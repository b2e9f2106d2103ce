"""Run inside the service's sandbox: tries what the daemon needs, and some things it must not.

Usage: sandbox_probe.py PID OUTPUT, where PID is another user's process. Writes, for each attempt,
"ok" or the name of the error.
"""

import errno
import fcntl
import json
import os
import socket
import sys
from pathlib import Path

from nfvpermit_drivers.network.socket_queues import SocketTables
from nfvpermit_drivers.processes import perf


def count_events(pid):
    group = perf.CounterGroup({"clock": perf.TASK_CLOCK})
    group.follow(threads={pid})
    if not group.descriptors:
        raise PermissionError(errno.EPERM, "no event was opened")


def lock_libpqos(_):
    with Path("/var/lock/libpqos").open("w") as lock:
        fcntl.lockf(lock, fcntl.LOCK_EX)


def move_to_cgroup(pid):
    group = Path("/sys/fs/cgroup/probe")
    group.mkdir()
    (group / "cgroup.procs").write_text(str(pid))


ATTEMPTS = {
    "count events": count_events,
    "read socket queues": lambda pid: SocketTables().queues([pid]),
    "lock libpqos": lock_libpqos,
    "move to a cgroup": move_to_cgroup,
    "pin": lambda pid: os.sched_setaffinity(pid, {min(os.sched_getaffinity(pid))}),
    "write the config": lambda _: Path("/etc/nfvpermit/probe").touch(),
    "write elsewhere in /run": lambda _: Path("/run/probe").touch(),
    "reach systemd": lambda _: socket.socket(socket.AF_UNIX).connect("/run/systemd/private"),
    "signal": lambda pid: os.kill(pid, 0),
    "capture packets": lambda _: socket.socket(socket.AF_PACKET, socket.SOCK_RAW),
}


def outcome(attempt, pid):
    try:
        attempt(pid)
    except OSError as error:
        return errno.errorcode[error.errno]
    return "ok"


if __name__ == "__main__":
    outcomes = {name: outcome(attempt, int(sys.argv[1])) for name, attempt in ATTEMPTS.items()}
    Path(sys.argv[2]).write_text(json.dumps(outcomes))
