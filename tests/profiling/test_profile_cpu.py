import os
import shlex
import signal
import subprocess
import sys

import pytest

from nfvpermit.host.undo import own_folder
from tests.support.elements import FilesV2, need_cpu_cgroups, started, udp_element
from tests.support.needs import REPO

SIMULATED = REPO / "configs/elements/simulated-element.sh"
# Stands in for the kernel and the traffic: serves 200 MB/s a core, but is sent at most 130.
MEASURE = """
import os, pathlib, sys
quota, period = map(int, pathlib.Path(sys.argv[1], "cpu.max").read_text().split())
with open(sys.argv[2], "a") as calls:
    print(quota / period, file=calls)
if (fail := pathlib.Path(sys.argv[2] + ".fail")).exists() and quota / period > 0.5:
    how = fail.read_text()
    fail.unlink()
    sys.exit(os.kill(os.getppid(), 9) if how == "kill" else 3)
stat = pathlib.Path(sys.argv[1], "cpu.stat")
periods, throttled = map(int, stat.read_text().split()[1::2])
throttled += 50 * (quota / period < 0.65)
stat.write_text(f"nr_periods {periods + 50}\\nnr_throttled {throttled}")
print(min(130, 200 * quota / period))
"""


@pytest.fixture
def on_files(tmp_path):
    """The command's arguments, the element's cgroup, and the file of the quotas measured."""
    host, calls = FilesV2(tmp_path / "root"), tmp_path / "calls"
    with started("sleep", 600) as element:
        group = host.put(element.pid, "/system.slice/nat.service")
        (group / "cpu.stat").write_text("nr_periods 0\nnr_throttled 0\n")
        measure = shlex.join([sys.executable, "-S", "-c", MEASURE, str(group), str(calls)])
        options = ["--name", "nat", "--unit", "nat", "--measure", measure, "--root", host.root]
        options += ["--shares", "0.2,0.4,0.6,0.8", "--out", tmp_path / "nat.csv", "--json"]
        yield ["profile", "cpu", *options], group, calls


def state_config(folder):
    (folder / "state.toml").write_text('backend = "none"\nstate_dir = "state"\n')
    return folder / "state.toml"


def is_restored(group):
    return [(group / f).read_text() for f in ("cpu.max", "cpu.weight")] == ["max 100000\n", "100\n"]


def test_a_dry_run_finds_the_papers_classifier(cli, tmp_path):
    options = ["--name", "a b", "--out", tmp_path / "c.csv", "--plot", tmp_path / "c.svg"]
    status, out, err = cli("profile", "cpu", "--dry-run", "--measure", SIMULATED, *options)
    assert status == 0
    assert '"a b" = { base = 0.00048, per_mbyte_s = 0.0042 }' in out
    assert "describes no real element" in err
    assert "R² = 1.00000" in (tmp_path / "c.svg").read_text()


def test_v2_quotas_are_stepped_and_one_not_used_up_is_left_out(cli, on_files, tmp_path):
    arguments, group, calls = on_files
    result = cli(*arguments).json
    assert calls.read_text().split() == ["0.2", "0.4", "0.6", "0.8"]
    assert [result[key] for key in ("base", "per_mbyte_s", "r_squared")] == pytest.approx(
        [0, 0.005, 1]
    )
    assert "did not use up a quota of 0.8" in result["warnings"][0]
    assert (tmp_path / "nat.csv").read_text().splitlines()[-1] == "0.8,130.0,0"
    assert is_restored(group)


@pytest.mark.parametrize("how", ["fail", "kill"])
def test_an_interrupted_run_resumes_and_the_quota_is_lifted(cli, on_files, tmp_path, how):
    arguments, group, calls = on_files
    (tmp_path / "calls.fail").write_text(how)
    first = subprocess.run([sys.executable, "-m", "nfvpermit", *map(str, arguments)], check=False)
    assert first.returncode == (1 if how == "fail" else -signal.SIGKILL)
    assert is_restored(group) == (how == "fail")
    assert cli(*arguments).json["per_mbyte_s"] == pytest.approx(0.005)
    assert calls.read_text().split() == ["0.2", "0.4", "0.6", "0.6", "0.8"]
    assert is_restored(group)
    assert not list(tmp_path.rglob("*.json"))


def test_reset_lifts_the_quota_of_a_killed_run_but_not_of_a_live_one(cli, on_files, tmp_path):
    arguments, group, _ = on_files
    config = state_config(tmp_path)
    (tmp_path / "calls.fail").write_text("kill")
    command = [sys.executable, "-m", "nfvpermit", *map(str, arguments), "--config", config]
    subprocess.run(command, check=False)
    reset = ["reset", "--config", config, "--root", tmp_path / "root"]
    with own_folder(tmp_path / "state/profile-cpu"):
        assert "already running" in cli(*reset).err
    assert not is_restored(group)
    assert "restored cgroup /system.slice/nat.service" in cli(*reset).out
    assert is_restored(group)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ([], 2, "exactly one of --pid"),
        (["--dry-run", "--shares", "10,20,30"], 2, "'10' is not a share"),
        (["--dry-run", "--shares", "0.1,0.2"], 2, "give 3 to 100"),
        (["--dry-run"], 1, "did not rise with the quota"),
        (["--pidfile", "/nonexistent"], 1, "is not running"),
    ],
)
def test_refusals(cli, tmp_path, options, status, message):
    common = ["--name", "x", "--measure", "echo 5", "--out", tmp_path / "x.csv"]
    outcome = cli("profile", "cpu", *common, "--config", state_config(tmp_path), *options)
    assert outcome.status == status
    assert message in outcome.err


def test_a_real_quota_limits_a_real_element(cli, tmp_path):
    controller = need_cpu_cgroups()
    with udp_element(tmp_path, "curve", 4000) as element:
        before = controller.group_of(element.pid), os.sched_getaffinity(element.pid)
        options = ["--name", "e", "--pid", element.pid, "--out", tmp_path / "e.csv", "--json"]
        options += ["--config", state_config(tmp_path)]
        measure = shlex.join(element.send_command(pps=3000, seconds=0.6))
        result = cli(
            "profile", "cpu", *options, "--measure", measure, "--shares", ".05,.15,.3"
        ).json
        assert (controller.group_of(element.pid), os.sched_getaffinity(element.pid)) == before
    slowest, _, fastest = (point["rate_mbyte_s"] for point in result["points"])
    assert fastest > 2 * slowest > 0
