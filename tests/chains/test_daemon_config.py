"""From `chain place` to the daemon's config, and back."""

import os
import shutil
import tomllib
from collections import Counter

import pytest

from nfvpermit._common import endpoints
from nfvpermit.daemon.config.loading import load_config
from tests.support.daemon import running_daemon
from tests.support.elements import need_cpu_cgroups, need_two_cores, udp_element
from tests.support.needs import REPO
from tests.support.waiting import wait_for

CHAINS = """\
cores = 2
[elements]
a = { per_mbyte_s = 0.004 }
b = { base = 0.05, per_mbyte_s = 0.004 }
[[chain]]
name = "web"
path = ["a", "b"]
rate_mbyte_s = 100
[processes]
a = { pidfile = "a.pid", port = 53 }
b = { unit = "b.service" }
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "chain.toml").write_text(CHAINS)
    return tmp_path / "chain.toml"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "daemon.toml"


def cores_in(config):
    return {e.name: e.core for e in load_config(config).settings.scheduler.element}


def test_a_plan_runs_under_the_daemon_with_no_editing(cli, tmp_path, out, monkeypatch):
    monkeypatch.setattr(endpoints, "SYSTEM_SOCKET", tmp_path / "api.sock")
    need_cpu_cgroups()
    cpus = need_two_cores()
    with udp_element(tmp_path, "a", 10) as a, udp_element(tmp_path, "b", 10) as b:
        (tmp_path / "chain.toml").write_text(
            f"cores = 2\nheadroom = 0.3\ncore_ids = {cpus[::-1]}\n[elements]\n"
            f"{a.name} = {{ per_mbyte_s = 0.4 }}\n{b.name} = {{ per_mbyte_s = 0.4 }}\n"
            f'[[chain]]\nname = "c"\npath = ["{a.name}", "{b.name}"]\nrate_mbyte_s = 1\n'
            f'[processes]\n{a.name} = {{ pidfile = "{a.pidfile.name}" }}\n'
            f"{b.name} = {{ pid = {b.pid} }}\n"
        )
        plan = cli("chain", "place", tmp_path / "chain.toml", "--out", out, "--json").json
        assert sorted(plan["placement"].values()) == cpus
        checked = cli("check", "--config", out)
        assert checked.status == 0, checked.err
        # The rig adds only a socket and a state folder of its own.
        with running_daemon(tmp_path, out.read_text()) as daemon:
            for element in a, b:
                wanted = {plan["placement"][element.name]}
                wait_for(lambda e=element, w=wanted: os.sched_getaffinity(e.pid) == w, "its core")
            running = daemon.after_ticks(1)["elements"]
            assert {e["name"]: e["core"] for e in running} == plan["placement"]
            assert daemon.stop() == 0


def test_a_written_config_gives_the_same_plan_and_text_again(cli, file, out):
    options = ("--cpus", "4,6", "--headroom", 0.2)
    first = cli("chain", "place", file, *options, "--out", out, "--json").json
    text = out.read_text()
    assert first["placement"] == cores_in(out) == {"a": 4, "b": 6}
    assert cli("chain", "place", out, "--out", out, "--json").json == first
    assert out.read_text() == text


def test_replanning_changes_only_the_values_that_differ(cli, out):
    shutil.copy(REPO / "configs/elements.toml", out)
    out.chmod(0o600)
    before = out.read_text().replace("core = 0", "core = 5  # mine")
    out.write_text(before)
    assert "give --rate ids=MBYTE_S" in cli("chain", "place", out).err
    assert (
        cli("chain", "place", out, "--rate", "ids=1.2", "--cpus", "3,5", "--out", out).status == 0
    )
    lost = Counter(before.splitlines()) - Counter(out.read_text().splitlines())
    assert lost == {"core = 5  # mine": 1}
    assert "core = 3  # mine" in out.read_text()
    assert out.stat().st_mode & 0o777 == 0o600


def test_elements_stay_on_their_cores_where_the_plan_allows(cli, file, out):
    cli("chain", "place", file, "--headroom", 0.2, "--out", out)
    swapped = out.read_text().replace("core = 0", "core = 7").replace("core = 1", "core = 0")
    out.write_text(swapped)
    assert cli("chain", "place", out, "--json").json["placement"] == {"a": 7, "b": 0}


def test_an_existing_config_keeps_its_vnfs_and_gives_the_processes(cli, file, out):
    file.write_text(CHAINS.partition("[processes]")[0])
    element = '[[scheduler.element]]\nname = "{0}"\nunit = "{0}"\ncore = 1\nper_mbyte_s = 1\n'
    vnf = '# the VNF\n[[vnf]]\nname = "fw"\nprofile = "firewall"\ncpus = "9"\n'
    vnf += "ingress = { push = true }\n"
    out.write_text("".join(map(element.format, ("a", "b", "old"))) + vnf)
    assert (
        "removed what the plan does not have: 'old'"
        in cli("chain", "place", file, "--out", out).err
    )
    assert vnf in out.read_text()
    elements = load_config(out).settings.scheduler.element
    assert [(e.unit, e.core, e.base) for e in elements] == [("a", 0, 0), ("b", 0, 0.05)]


def test_a_pidfile_means_the_same_file_from_another_folder(cli, file, tmp_path):
    (tmp_path / "etc").mkdir()
    cli("chain", "place", file, "--out", tmp_path / "etc/d.toml")
    config = load_config(tmp_path / "etc/d.toml")
    assert (
        config.settings.scheduler.element[0].selector(config.folder).pidfile == tmp_path / "a.pid"
    )


def test_a_scale_out_is_written_as_routes_and_can_be_planned_again(cli, file, out):
    cli("chain", "place", file, "--cpus", "2-5", "--headroom", 0.2, "--out", out)
    scale, text = ("chain", "scale", out, "--rate", "web=190", "--out", out), out.read_text()
    refused = cli(*scale)
    assert (refused.status, out.read_text()) == (2, text)
    assert "--process b#2=unit:NAME" in refused.err
    plan = cli(*scale, "--process", "b#2=unit:b2.service", "--json").json
    assert cores_in(out) == plan["placement"]
    assert set(plan["placement"].values()) <= {2, 3, 4, 5}
    chains = tomllib.loads(out.read_text())["scheduler"]["chain"]
    assert [(c["path"], c["rate_mbyte_s"]) for c in chains] == [
        (["a", "b"], pytest.approx(187.5)),
        (["a", "b#2"], pytest.approx(2.5)),
    ]
    assert cli("chain", "place", out, "--json").json["shares"] == pytest.approx(plan["shares"])


def test_replicas_take_their_elements_settings_but_not_its_processes(cli, file, out):
    file.write_text(CHAINS + '"a#1" = { pid = 11 }\n"a#2" = { pid = 12 }\n')
    replicas = ("--process", "b#1=pid:13", "--process", "b#2=cgroup:/b")
    cli("chain", "place", file, "--rate", "web=300", "--cores", 4, *replicas, "--out", out)
    elements = load_config(out).settings.scheduler.element
    assert [(e.pid, e.port) for e in elements] == [(11, 53), (12, 53), (13, None), (None, None)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('b = { unit = "b.service" }', "", "which processes are element 'b'"),
        ("b = { unit", "bb = { unit", "processes.bb: unknown element; did you mean 'b'?"),
        ("port = 53", "prot = 53", "processes.a.prot: unknown key"),
        ("port = 53", "port = 0", "processes.a.port"),
        ("port = 53", "core = 1", "processes.a.core: the plan sets this"),
        ("port = 53", "pid = 5", "has pid and pidfile"),
        ('unit = "b.service"', 'pidfile = "a.pid"', "also chooses the processes"),
        ("cores = 2", "cores = 2\ncores_per_group = 2", "pins an element to one core"),
        ("cores = 2", "cores = 2\ncore_ids = [3, 3]", "core_ids: must have 2 or more"),
        ("cores = 2", "cores = 2\nheadroom = 20", "headroom"),
        ("a = { per_mbyte_s = 0.004", "a = { per_mbyte_s = 0", "must be above 0"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, file, out, old, new, message):
    file.write_text(CHAINS.replace(old, new))
    status, _, err = cli("chain", "place", file, "--out", out)
    assert status == 2
    assert message in err
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize(
    ("text", "message"),
    [(CHAINS, "is a chain file"), ("scheduler = { min_share = 0.1 }\n", "not as inline tables")],
)
def test_a_file_that_would_be_harmed_is_left_alone(cli, file, out, text, message):
    out.write_text(text)
    assert message in cli("chain", "place", file, "--out", out).err
    assert out.read_text() == text
