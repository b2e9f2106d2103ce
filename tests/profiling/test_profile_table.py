import json
import shlex
import signal
import socket
import subprocess
import sys

import pytest

from nfvpermit.allocation import load_profiles
from nfvpermit.profiling.measure import measure
from tests.support import simulated_vnf
from tests.support.experiments import has_ended, resctrl_state, started
from tests.support.fuse import fuse_mock
from tests.support.needs import REPO, need_program
from tests.support.waiting import wait_for

EXAMPLES = REPO / "configs/profiling"
KNOWN = {(rate, (ways, percent)) for rate, ways, percent in simulated_vnf.ROWS}
HEADER = "profile,rate_gbps,llc_ways,mba_percent"


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    with fuse_mock(tmp_path_factory.mktemp("host")) as served:
        yield served


class Rig:
    def __init__(self, root, folder):
        self.root = root
        self.found = resctrl_state(root)
        self.out = folder / "tables.csv"
        self.journal = folder / "tables.csv.journal.json"
        self.trouble = folder / "calls.trouble"
        self._calls = folder / "calls"

    def arguments(self, noise=0, vnf=("--cpus", "1", "--name", "fw")):
        script = [sys.executable, "-IS", simulated_vnf.__file__, self.root, self._calls, noise]
        return [
            *("profile", "table", "--root", self.root, "--out", self.out, *vnf),
            *("--rates", "2,4,6,8,10", "--measure", shlex.join(map(str, script))),
        ]

    def calls(self):
        return list(map(int, self._calls.read_text().split())) if self._calls.exists() else []

    def rows(self):
        return set(load_profiles(self.out)["fw"].rows)

    def is_restored(self):
        return resctrl_state(self.root) == self.found

    def kept_points(self):
        return len(json.loads(self.journal.read_text())["points"])


@pytest.fixture
def rig(root, tmp_path):
    return Rig(root, tmp_path)


@pytest.fixture
def rehearse(cli, tmp_path):
    def run(*options, name="fw", command="echo 5"):
        common = ("--dry-run", "--out", tmp_path / "t.csv", "--name", name, "--measure", command)
        return cli("profile", "table", *common, *options)

    return run


def test_a_known_table_is_recovered_in_half_a_sweep_and_the_daemon_loads_it(cli, rig, tmp_path):
    config = tmp_path / "nfvpermit.toml"
    config.write_text(
        'profiles = "tables.csv"\n'
        '[[vnf]]\nname = "edge"\nprofile = "fw"\ncpus = "1"\ningress = { push = true }\n'
    )
    result = cli(*rig.arguments(vnf=("--config", config, "--vnf", "edge")), "--json").json
    assert rig.rows() == KNOWN
    assert len(rig.calls()) == result["measurements"] <= result["settings"] / 2
    assert rig.is_restored()
    assert not rig.journal.exists()
    assert cli("check", "--config", config, "--root", rig.root).status == 0


def test_with_2_percent_noise_no_choice_is_short(cli, rig):
    result = cli(*rig.arguments(noise=0.02), "--json").json
    assert 1 < result["noise_percent"] < 3
    assert {rate for rate, _ in rig.rows()} == {2, 4, 6, 8, 10}
    assert all(simulated_vnf.throughput(*grant) >= 0.95 * rate for rate, grant in rig.rows())


def test_bad_measurements_are_explained_and_the_run_resumes(cli, rig):
    troubles = {
        "fail": ("exited with status 1\nerror:   it said: the generator is down", 60),
        "babble": ("ended its output with '9.4 Gbits/sec'", 60),
        "hang": ("did not end within 0.2 s", 0.2),
    }
    for trouble, (message, timeout) in troubles.items():
        rig.trouble.write_text(trouble)
        failed = cli(*rig.arguments(), "--timeout", timeout)
        assert failed.status == 1
        assert message in failed.err
        assert "the points so far (9) are kept" in failed.err
        assert rig.is_restored()
        assert not rig.out.exists()
    rig.trouble.unlink()
    before = len(rig.calls())
    result = cli(*rig.arguments(), "--json").json
    assert len(rig.calls()) - before == result["measurements"] - 9
    assert rig.rows() == KNOWN


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP, signal.SIGKILL])
def test_after_a_signal_the_host_comes_back_and_nothing_runs_on(cli, rig, tmp_path, number):
    if signal.getsignal(number) == signal.SIG_IGN:
        pytest.skip("this test run was started with the signal ignored")
    rig.trouble.write_text("hang")
    with started(*rig.arguments()) as run:
        wait_for(lambda: len(rig.calls()) == 10, "the command to hang", timeout=60)
        assert not rig.is_restored()
        run.send_signal(number)
        errors = run.communicate(timeout=60)[1]
    if number == signal.SIGKILL:
        config = tmp_path / "nfvpermit.toml"
        config.write_text('[[vnf]]\nname="a"\nprofile="router"\ncpus="1"\ningress={push=true}\n')
        assert cli("reset", "--config", config, "--root", rig.root).status == 0
    else:
        assert run.returncode == 1
        assert f"stopped by {number.name}" in errors
    assert rig.is_restored()
    assert rig.kept_points() == 9
    wait_for(lambda: has_ended(rig.calls()[-1]), "the measuring command to end")


@pytest.mark.parametrize("host", ["xeon-20way", "epyc-16way"])
def test_a_host_whose_bandwidth_is_not_managed_gets_a_table_of_ways(cli, tmp_path, host):
    with fuse_mock(tmp_path / "host", host) as served:
        rig = Rig(served, tmp_path)
        done = cli(*rig.arguments())
        assert rig.is_restored()
    assert "does not manage bandwidth" in done.err
    assert rig.rows() == {(2, (1, 1)), (4, (2, 1)), (6, (3, 1)), (8, (5, 1)), (10, (7, 1))}


def test_mpps_joins_the_files_other_profiles_and_is_plotted(rehearse, tmp_path):
    (tmp_path / "t.csv").write_text(f"{HEADER}\nrouter,3,2,10\nfw,99,9,90\n")
    options = ("--cpus", 0, "--mpps", "--rates", "5,20", "--plot", tmp_path / "fw.svg")
    done = rehearse(*options, command=shlex.quote(str(EXAMPLES / "simulated-vnf.sh")))
    profiles = load_profiles(tmp_path / "t.csv")
    assert profiles["router"].rows == ((3, (2, 10)),)
    assert (profiles["fw"].by_packets, profiles["fw"].top_gbps) == (True, pytest.approx(5 * 0.672))
    assert "no setting reached 20 Mpps" in done.err
    assert "Throughput (Mpps)" in (tmp_path / "fw.svg").read_text()


@pytest.mark.parametrize("mark", ",;")
def test_the_files_title_lines_are_kept(rehearse, tmp_path, mark):
    titles = '"# Measured in the lab, in May"\n# llc_ways is out of 11\n\n'
    table = f"{HEADER}\n,,,\nrouter,3,2,10\n".replace(",", mark)
    (tmp_path / "t.csv").write_text(titles + table)
    assert rehearse("--cpus", 0, "--rates", 1, "--quota", 1).status == 0
    assert (tmp_path / "t.csv").read_text().startswith(titles + HEADER)
    assert load_profiles(tmp_path / "t.csv").keys() == {"router", "fw"}


def test_a_vnf_that_slows_down_meanwhile_is_reported(rehearse, tmp_path):
    flag = shlex.quote(str(tmp_path / "slow"))
    script = f"[ $NFVPERMIT_LLC_WAYS = 1 ] && touch {flag}; [ -e {flag} ] && echo 6 || echo 9"
    done = rehearse("--cpus", 0, "--rates", 1, command=shlex.join(["sh", "-c", script]))
    assert "gave 9 Gbps at the start and 6 at the end" in done.err


@pytest.mark.parametrize("reading", ["0", "9400000000"])
def test_an_impossible_reading_is_not_kept(rehearse, tmp_path, reading):
    done = rehearse("--cpus", 0, command=f"echo {reading}")
    assert (done.status, list(tmp_path.iterdir())) == (1, [])
    assert "that the number is in Gbps" in done.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "exactly one of"),
        (("--cpus", "0", "--pid", "1"), "exactly one of"),
        (("--vnf", "a"), "add --config"),
        (("--cpus", "3-1"), "runs backwards"),
        (("--pid", "0"), "--pid: 0 must be 1 or more"),
        (("--cpus", "0", "--rates", "1,nan"), "'nan' is not a rate"),
        (("--cpus", "0", "--rates", "50"), "give lower --rates"),
        (("--cpus", "0", "--plot", "a.gif"), "cannot draw"),
    ],
)
def test_bad_options_are_refused(rehearse, options, message):
    done = rehearse(*options)
    assert done.status == 2
    assert message in done.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,fw\n1,2\n", "cannot add a profile"),
        (f"{HEADER},notes\nrouter,3,2,10,from the lab\n", "columns of your own"),
        (f"{HEADER}\nFW,3,2,10\n", "letter case"),
    ],
)
def test_a_file_that_would_be_damaged_is_refused_before_measuring(
    rehearse, tmp_path, text, message
):
    (tmp_path / "t.csv").write_text(text)
    done = rehearse("--cpus", 0, command="false")
    assert (done.status, (tmp_path / "t.csv").read_text()) == (2, text)
    assert message in done.err


def test_the_iperf3_example_measures_a_known_rate_on_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    serve = [need_program("iperf3"), "-s", "-1", "-B", "127.0.0.1", "-p", port, "--forceflush"]
    with subprocess.Popen(serve, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert any("listening" in line for line in server.stdout)
            options = ["--port", port, "--seconds", "1", "--bitrate", "2M"]
            gbps = measure([sys.executable, str(EXAMPLES / "iperf3-measure.py"), *options], {})
        finally:
            server.kill()
    assert 0.001 < gbps < 0.0025
