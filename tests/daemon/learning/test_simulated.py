"""VNFs that lose packets by what the mock holds."""

import shutil

import pytest

from nfvpermit.allocation import Grant
from nfvpermit.daemon.learning.simulated import SHAPES
from nfvpermit.host.site import Site
from tests.support import rig as rigs
from tests.support.daemon import running_daemon
from tests.support.fuse import fuse_mock
from tests.support.needs import REPO
from tests.support.rig import Rig
from tests.support.waiting import wait_for

TABLES = "profile,rate_gbps,llc_ways,mba_percent\nbelief,9,2,20\ntruth,3,2,20\ntruth,7,3,20\n"


def config(folder, gbps, simulate, keys=""):
    (folder / "trace.csv").write_text(f"fw\n{gbps}\n")
    (folder / "tables.csv").write_text(TABLES)
    return f"""profiles = "tables.csv"
        interval = 0.02
        [[vnf]]
        name = "fw"
        cpus = "2"
        ingress = {{ trace = "trace.csv", column = "fw", simulate = "{simulate}" }}
        {keys}"""


@pytest.fixture
def on_a_mock(monkeypatch):
    monkeypatch.setattr(rigs, "Site", lambda: Site(dry_run=True))


@pytest.mark.usefixtures("on_a_mock")
def test_loss_follows_the_schemata_even_if_another_tool_wrote_them(tmp_path):
    with Rig(tmp_path, config(tmp_path, 6, "belief", 'profile = "belief"')) as rig:
        for _ in range(3):
            before = rig.tick()["fw"]
        assert (before.loss_ratio, before.sla_met) == (0, True)
        rig.host.write("nfvpermit-fw/schemata", "MB:0=10\n")
        fw = rig.tick()["fw"]
    # Half of its only row's bandwidth delivers 4.5 of 9 Gbps, in frames of 84 bytes.
    assert (fw.loss_ratio, fw.sla_met) == (0.25, False)
    assert fw.lost_packets - before.lost_packets == round(1.5e9 / 8 / 84 * 0.02)


@pytest.mark.usefixtures("on_a_mock")
@pytest.mark.parametrize("host", ["xeon-11way", "epyc-16way"])
@pytest.mark.parametrize("truth", ["truth", "light", "cache-bound", "bandwidth-bound"])
def test_a_vnf_with_no_profile_comes_to_be_served(tmp_path, truth, host):
    with Rig(tmp_path, config(tmp_path, 6.5, truth), host) as rig:
        verdicts = [rig.tick()["fw"].sla_met for _ in range(30)]
    assert verdicts[0] is False
    assert all(verdicts[-10:])


def test_each_shape_is_bound_by_what_its_name_says():
    def gains(shape):
        least = SHAPES[shape](Grant(1, 10))
        return [SHAPES[shape](grant) > 1.5 * least for grant in (Grant(9, 10), Grant(1, 90))]

    assert gains("cache-bound") == [True, False]
    assert gains("bandwidth-bound") == [False, True]
    assert gains("cpu-bound") == [False, False]


def test_it_is_refused_on_a_host_that_is_no_mock(tmp_path):
    with pytest.raises(ValueError, match=r"simulate: simulated loss is only for a mock host"):
        Rig(tmp_path, None).start(config(tmp_path, 1, "light"))


@pytest.mark.parametrize(
    ("simulate", "top", "message"),
    [
        ("cachebound", "", "did you mean 'cache-bound'?"),
        ("light", 'backend = "none"\n', "grants nothing"),
    ],
)
def test_check_names_a_mistake(tmp_path, cli, simulate, top, message):
    (tmp_path / "c.toml").write_text(top + config(tmp_path, 1, simulate))
    result = cli("check", "--config", tmp_path / "c.toml", "--host", "xeon-11way")
    assert result.status == 2
    assert message in result.out + result.err


def test_root_must_lead_to_a_running_mock(tmp_path, cli):
    (tmp_path / "c.toml").write_text(config(tmp_path, 1, "light"))
    result = cli("check", "--config", tmp_path / "c.toml", "--root", tmp_path)
    assert "only for a mock host" in result.out + result.err


def test_the_shipped_config_learns_against_the_served_mock(tmp_path, cli):
    shutil.copy(REPO / "configs/day.csv", tmp_path)
    text = (REPO / "configs/learning.toml").read_text().replace("= 0.25", "= 0.02")
    with (
        fuse_mock(tmp_path / "a host") as root,
        running_daemon(tmp_path, text, "--root", root) as daemon,
    ):
        wait_for(lambda: "none at" in daemon.vnf("my-vnf")["reason"], "evidence")
        # The daemon has the state folder, and has saved nothing of this yet.
        shown = cli("learnt", "show", "my-vnf", "--config", daemon.config, "--root", root, "--json")
    assert shown.json["vnfs"][0]["rows"]
