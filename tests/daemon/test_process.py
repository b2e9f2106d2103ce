"""The daemon as a process, on the FUSE mock and in a dry run."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from nfvpermit._common import endpoints
from nfvpermit.client import ApiError
from nfvpermit.daemon import service
from nfvpermit.daemon.ingress import IngressSampler
from nfvpermit.host.site import Site
from tests.support.daemon import running_daemon
from tests.support.fuse import fuse_mock, mock_process
from tests.support.hosts import sample_description, write_plain_tree
from tests.support.rig import parse_schemata, vnf
from tests.support.waiting import wait_for

FAST = "interval = 0.05\n"
# A reserve gives each a group before any rate is reported.
PAIR = FAST + vnf("fw", cpus="2", min_gbps=1) + vnf("rt", "router", cpus="3", min_gbps=1)


@pytest.fixture
def root(tmp_path):
    with fuse_mock(tmp_path / "root") as mounted:
        yield mounted


def groups(root):
    resctrl = root / "sys/fs/resctrl"
    files = [resctrl / "schemata", *resctrl.glob("nfvpermit-*/schemata")]
    return {file.parent.name: parse_schemata(file.read_text()) for file in files}


def test_reload_second_daemon_kill_restart_and_reset(tmp_path, root, cli):
    found = groups(root)
    with running_daemon(tmp_path, PAIR, "--root", root) as daemon:
        daemon.client.report("fw", 8)
        daemon.client.report("rt", 1)
        daemon.after_ticks()
        firewall = groups(root)["nfvpermit-fw"]
        assert firewall["L3"][0].bit_count() == 5

        (other := tmp_path / "other.toml").write_text(PAIR)
        for command in ("run", "reset"):
            refused = cli(command, "--config", other, "--root", root)
            assert (refused.status, "another nfvpermit" in refused.err) == (1, True)

        daemon.write_config(PAIR + "colour = 1\n")
        refused = cli("reload", "--config", daemon.config)
        assert "old config is still running" in daemon.after_ticks(1)["warnings"][0]
        assert (refused.status, "vnf[1].colour: unknown key" in refused.err) == (2, True)
        daemon.write_config('backend = "none"\n' + PAIR)
        with pytest.raises(ApiError, match="backend: a reload cannot change it"):
            daemon.client.reload()
        daemon.write_config('policy = "exact"\n' + PAIR + vnf("new", cpus="4", min_gbps=1))
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: daemon.status()["policy"] == "exact", "the reload")
        assert not any("old config" in warning for warning in daemon.status()["warnings"])
        before_kill = groups(root)
        assert before_kill["nfvpermit-fw"] == firewall
        assert "nfvpermit-new" in before_kill

        daemon.stop(signal.SIGKILL)
        daemon.start("--root", root)
        assert daemon.after_ticks()["totals"]["writes"] == 0
        assert groups(root) == before_kill

        daemon.stop(signal.SIGKILL)
        assert "has groups for fw" in cli("check", "--config", daemon.config, "--root", root).out
        undone = cli("reset", "--config", daemon.config, "--root", root, "--json").json["undone"]
        assert len(undone) == 4
        assert groups(root) == found
        assert "Nothing to undo" in cli("reset", "--config", daemon.config, "--root", root).out


def test_on_exit_keep_leaves_the_groups_for_reset(tmp_path, root, cli):
    found = groups(root)
    with running_daemon(tmp_path, 'on_exit = "keep"\n' + PAIR, "--root", root) as daemon:
        assert daemon.stop() == 0
    assert sorted(groups(root)) == ["nfvpermit-fw", "nfvpermit-rt", "resctrl"]
    assert cli("reset", "--config", daemon.config, "--root", root).status == 0
    assert groups(root) == found


def test_a_dry_run_copies_the_host_logs_its_writes_and_changes_nothing(tmp_path, root, cli):
    (root / "sys/fs/resctrl/schemata").write_text("L3:0=0ff\n")
    found = groups(root)
    with running_daemon(tmp_path, PAIR, "--dry-run", "--root", root) as daemon:
        assert daemon.status()["dry_run"]
        assert groups(root) == found
        daemon.stop()
        writes = [(r["event"], r["path"], r.get("text")) for r in daemon.log() if "path" in r]
    assert ("would mkdir", "nfvpermit-fw", None) in writes
    assert "L3:0=ff" in writes[-1][2].splitlines()
    assert not (tmp_path / "state").exists()

    dump = tmp_path / "host.json"
    assert cli("check", "--config", daemon.config, "--root", root, "--dump-host", dump).status == 0
    assert cli("check", "--config", daemon.config, "--host", dump, "--json").json["ok"]


def test_a_dry_run_goes_on_beside_a_daemon_that_has_the_default_socket(tmp_path, cli, monkeypatch):
    options = ["--dry-run", "--host", "xeon-11way"]
    with running_daemon(tmp_path, PAIR, *options) as daemon:
        monkeypatch.setattr(
            endpoints, "SYSTEM_SOCKET", Path(daemon.endpoint.removeprefix("ipc://"))
        )
        (config := tmp_path / "new.toml").write_text(FAST + vnf("new", cpus="1", min_gbps=1))
        result = cli("run", "--config", config, *options, "--ticks", 1)
        assert (result.status, "nfvpermit-new" in result.err) == (0, True)
        assert cli("status", "--json").json["vnfs"][0]["name"] == "fw"


def test_status_draws_one_daemon_and_goes_on_past_a_dead_one(tmp_path, cli, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    config = FAST + vnf("[red]fw", cpus="2")
    with running_daemon(tmp_path, config, "--dry-run", "--host", "xeon-11way") as daemon:
        daemon.client.report("[red]fw", 8)
        daemon.after_ticks()
        drawn = cli("status", "--endpoint", daemon.endpoint).out
        dead = f"ipc://{tmp_path}/none"
        fleet = cli("status", "--endpoint", daemon.endpoint, "--endpoint", dead, "--json")
        assert daemon.client.admit("router", 10)["domain"] == 1
    assert "io io . . . . A A A A A VNF" in " ".join(drawn.split())
    assert "[red]fw" in drawn
    assert "\x1b" not in drawn
    assert fleet.status == 1
    assert {key: list(value) for key, value in json.loads(fleet.out).items()} == {
        "daemons": [daemon.endpoint],
        "errors": [dead],
    }


def test_a_running_daemon_imports_nothing_of_the_plan_extra(tmp_path):
    (config := tmp_path / "c.toml").write_text(
        'policy = "approx"\napi.endpoint = "ipc://a.sock"\n' + PAIR
    )
    options = ["run", "--config", config, "--dry-run", "--host", "xeon-11way", "--ticks", "2"]
    command = [sys.executable, "-X", "importtime", "-m", "nfvpermit", *options]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "nfvpermit.prediction" in imported
    assert not imported & {"numpy", "scipy", "sklearn", "matplotlib"}


@pytest.mark.parametrize("name", ["sapphirerapids-15way-l2", "amd-epyc-smba-even-ids", "cdp-20way"])
def test_a_plain_copy_of_resctrl_alone_is_programmed_and_restored(tmp_path, cli, name):
    place = tmp_path / "root/sys/fs/resctrl"
    files = sample_description(name).files
    write_plain_tree(place, {**files, "theirs/schemata": files["schemata"]})
    (tmp_path / "t.csv").write_text("rate\n1\n8\n")
    sections = vnf("fw", cpus="2") + vnf("rt", "router", pid=os.getpid())
    (config := tmp_path / "c.toml").write_text(
        f'{FAST}on_exit = "keep"\napi.endpoint = "ipc://a.sock"\n'
        + sections.replace("push = true", 'trace = "t.csv", column = "rate"')
    )
    options = ["--config", config, "--root", tmp_path / "root"]
    result = cli("run", *options, "--ticks", 2)
    assert (result.status, "ordinary folder" in result.err, "theirs" in result.err) == (0, 1, 1)
    held = groups(tmp_path / "root")
    for line in (line for line in held["resctrl"] if line.startswith("L3")):
        masks = [held[group][line][0] for group in ("nfvpermit-fw", "nfvpermit-rt", "resctrl")]
        assert masks[0].bit_count() == 5
        assert sum(masks) == int(files[f"info/{line}/cbm_mask"], 16)
    assert (place / "nfvpermit-fw/cpus_list").read_text() == "2\n"
    assert str(os.getpid()) in (place / "nfvpermit-rt/tasks").read_text().split()
    assert cli("reset", *options).status == 0
    assert list(groups(tmp_path / "root")) == ["resctrl"]
    assert {path: (place / path).read_text() for path in files} == files


def test_a_reload_that_shortens_the_interval_does_not_wait_out_the_old_one(tmp_path):
    config = "interval = 3600\n" + vnf("fw", cpus="2")
    with running_daemon(tmp_path, config, "--dry-run", "--host", "xeon-11way") as daemon:
        daemon.write_config(PAIR)
        daemon.client.reload()
        assert len(daemon.after_ticks()["vnfs"]) == 2


def test_a_stop_while_resctrl_is_unmounted_succeeds_and_leaves_no_state(tmp_path):
    root = tmp_path / "root"
    with mock_process(root) as mock, running_daemon(tmp_path, PAIR, "--root", root) as daemon:
        mock.terminate()
        mock.wait()
        wait_for(lambda: "not mounted" in daemon.status()["warnings"][0], "the next survey")
        assert daemon.stop() == 0
    assert list((tmp_path / "state").iterdir()) == []


def test_a_stop_before_the_first_tick_restores_what_an_earlier_run_left(
    tmp_path, root, cli, monkeypatch
):
    async def be_stopped(_):
        signal.raise_signal(signal.SIGTERM)

    found, config = groups(root), tmp_path / "c.toml"
    config.write_text('on_exit = "keep"\napi.endpoint = "ipc://a.sock"\n' + PAIR)
    assert cli("run", "--config", config, "--root", root, "--ticks", 1).status == 0
    config.write_text(config.read_text().replace("keep", "restore"))
    monkeypatch.setattr(IngressSampler, "prime", be_stopped)
    assert '"ticks": 0' in cli("run", "--config", config, "--root", root).err
    assert groups(root) == found


async def test_ticks_go_on_while_a_reload_reads_its_files(tmp_path, monkeypatch):
    (config := tmp_path / "c.toml").write_text('api.endpoint = "ipc://a.sock"\n' + PAIR)
    daemon = service.Daemon(service.load_config(config), Site(dry_run=True, mock_host="xeon-11way"))
    load_config, has_ticked_on = service.load_config, threading.Event()

    def load_slowly(*arguments, **options):
        assert has_ticked_on.wait(30)
        return load_config(*arguments, **options)

    monkeypatch.setattr(service, "load_config", load_slowly)
    ticking = asyncio.create_task(daemon.run(None, lambda s: s.tick > 3 and has_ticked_on.set()))
    try:
        assert (await daemon.reload())["added"] == []
    finally:
        ticking.cancel()
        await asyncio.wait([ticking])
