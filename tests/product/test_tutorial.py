"""Types the tutorial into one shell, and compares the tables that it prints with the page's."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from nfvpermit.allocation import Grant, load_profiles
from tests.support.needs import REPO
from tests.support.waiting import wait_for

# A block of commands, and the output that the page shows for it, if any.
STEP = re.compile(r"^```bash\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
# A row of `status` (name, Gbps, loss, SLA, ways, bandwidth), or of `learnt show`.
VNF_ROW = re.compile(r"^ [A-Z] +(\S+) +([\d.]+) +(\S+) +(met|missed) +(\d+) +(\d+%)", re.M)
PROFILE_ROW = re.compile(r"^ +([\d.]+) +([\d.]+) +(\d+) +(\d+%)", re.M)
END = "exit status of the step:"


@pytest.fixture
def type_in(socket_folder):
    """Runs commands in a shell that lasts, and returns whether all succeeded and their output."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with subprocess.Popen(
        ["bash"],
        cwd=socket_folder,
        env=os.environ | {"PATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as shell:

        def run(commands):
            shell.stdin.write(f"failed=0; trap failed=1 ERR\n{commands}\necho {END} $failed\n")
            shell.stdin.flush()
            output = ""
            for line in shell.stdout:
                if END in line:
                    return line.split()[-1] == "0", output
                output += line
            raise AssertionError(f"the shell ended: {output}")

        try:
            yield run
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)


def simulated_rows(output):
    return VNF_ROW.findall(output) + PROFILE_ROW.findall(output)


def measured_rows(output):
    """Other programs use the loopback interface too, so its rate and the grant can differ."""
    return [(name, float(gbps) > 0, sla) for name, gbps, _, sla, *_ in VNF_ROW.findall(output)]


def wait_until_shown(type_in, commands, shown, rows):
    """Repeat a command that only looks, as a reader would who was too quick."""
    outputs = [""]

    def is_shown():
        succeeded, outputs[0] = type_in(commands)
        return succeeded and rows(outputs[0]) == rows(shown)

    assert rows(shown)
    try:
        wait_for(is_shown, f"the page's output of {commands}", timeout=60)
    finally:
        print(outputs[0])


def test_a_vnf_is_measured_learnt_and_protected(type_in, socket_folder):
    folder = socket_folder / "nfvpermit-tutorial"
    rows = measured_rows
    for commands, shown in STEP.findall((REPO / "docs/tutorial.md").read_text()):
        if "simulate" in commands:
            rows = simulated_rows
        if shown:
            wait_until_shown(type_in, commands, shown, rows)
            continue
        succeeded, output = type_in(commands)
        assert succeeded, commands + output
        if "vnf=$!" in commands:
            pidfile = folder / "my-vnf.pid"
            wait_for(lambda p=pidfile: p.exists() and p.read_text(), "the VNF to start")
    assert load_profiles(folder / "my-profiles.csv")["my-vnf"].choices(9) == (Grant(6, 70),)
    assert "would write" in (folder / "daemon.log").read_text()
