import os
import signal
from contextlib import contextmanager

import pytest

from nfvpermit import HostError, InputError
from nfvpermit.profiling.measure import background, measure, split_command
from nfvpermit.profiling.signals import shielded, unwinding_on_signals
from tests.support.experiments import has_ended
from tests.support.waiting import wait_for


def sh(script):
    return ["sh", "-c", script]


@pytest.mark.parametrize(
    ("output", "value"),
    [("9.5", 9.5), ("warming up 3\\n  12 \\n\\n", 12), ("1e3\\r\\n", 1000), ("\\377\\n0", 0)],
)
def test_the_last_line_is_the_reading(output, value):
    assert measure(["printf", output], {}) == value


@pytest.mark.parametrize("output", ["", "nan", "inf", "1e999", " -1", "9.4 Gbps", "1,5", "3\\nok"])
def test_nonsense_is_refused(output):
    with pytest.raises(HostError, match="its last line must be one number"):
        measure(["printf", output], {})


def test_settings_arrive_as_variables_and_stay_text(tmp_path):
    script = 'printf %s "$NFVPERMIT_NAME" > name; echo $NFVPERMIT_FLOWS'
    assert measure(sh(script), {"flows": 16_000_000, "name": "$(id);"}, folder=tmp_path) == 16e6
    assert (tmp_path / "name").read_text() == "$(id);"


def test_a_failure_gives_the_settings_and_the_commands_own_words():
    with pytest.raises(HostError, match=r"NFVPERMIT_WAYS=3\) exited with status 7\n.*no link"):
        measure(sh("echo 5; echo no link >&2; exit 7"), {"ways": 3})
    with pytest.raises(HostError, match="killed by signal 9"):
        measure(sh("echo 5; kill -9 $$"), {})


def test_a_script_that_cannot_start_is_explained(tmp_path):
    script = tmp_path / "windows.sh"
    script.write_bytes(b"#!/bin/sh\r\necho 1\r\n")
    script.chmod(0o755)
    with pytest.raises(HostError, match=r"could not start.*#! line"):
        measure([str(script)], {})


def test_a_flood_of_output_neither_blocks_nor_is_kept():
    assert measure(sh("head -c 30000000 /dev/zero | tee /dev/stderr; echo; echo 4"), {}) == 4


def test_a_hang_times_out():
    with pytest.raises(HostError, match=r"did not end within 0\.05 s"):
        measure(["sleep", "60"], {}, timeout_s=0.05)


def test_what_a_command_leaves_running_is_stopped_and_not_waited_for():
    child = int(measure(sh("trap '' TERM; sleep 60 & echo $!"), {}, timeout_s=30))
    wait_for(lambda: has_ended(child), "the child to end")


def test_a_load_is_pinned_and_is_stopped_with_its_children():
    before = os.sched_getaffinity(0)
    with background(sh("sleep 60 & echo $!; wait"), {}, cpus={max(before)}) as load:
        load.wait_until(load.last_line)
        child = int(load.last_line())
        assert os.sched_getaffinity(child) == {max(before)}
        assert os.sched_getaffinity(0) == before
    wait_for(lambda: has_ended(child) and has_ended(load.pid), "the load to end")


def test_a_load_that_ends_early_is_an_error():
    with (
        background(sh("echo port in use >&2"), {}) as load,
        pytest.raises(HostError, match=r"must run until it is stopped\n.*port in use"),
    ):
        load.wait_until(lambda: False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("echo 'a", "balance the quotes"),
        ("echo 1 | tail", "needs a shell"),
        ("./no-such-script", "not a program"),
    ],
)
def test_a_command_that_cannot_work_is_refused_at_once(text, message):
    with pytest.raises(InputError, match=f"--measure: .*{message}"):
        split_command(text, "--measure")


@pytest.mark.parametrize("moment", ["setting up", "working", "cleaning up"])
def test_no_signal_cuts_a_cleanup_short(moment):
    steps = []

    def step(name):
        if name == moment or (name == "cleaning up" and moment == "working"):
            signal.raise_signal(signal.SIGTERM)
        steps.append(name)

    @contextmanager
    def resource():
        step("setting up")
        try:
            yield
        finally:
            step("cleaning up")

    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(HostError, match="SIGTERM"), unwinding_on_signals(), shielded(resource()):
        step("working")
    assert (steps[0], steps[-1]) == ("setting up", "cleaning up")
    assert ("working" in steps) == (moment == "cleaning up")
    assert signal.getsignal(signal.SIGTERM) == handler
