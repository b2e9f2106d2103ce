"""`nfvpermit learnt`, on a stored file and on a running daemon."""

import pytest

from nfvpermit._common import endpoints
from nfvpermit.allocation import load_profiles
from nfvpermit.allocation.internal import Finding
from nfvpermit.daemon.config.loading import load_config
from nfvpermit.daemon.learning.store import Cache, Learnt, LearntVnf, read_learnt, write_learnt
from nfvpermit.host.undo import own_folder
from tests.support.daemon import running_daemon
from tests.support.waiting import wait_for

HOSTILE = "[red]$x^$\x1b[2J"


def record(frame_bytes=84.0, percents=(10, 20, 30)):
    """It lost packets above 3 Gbps with 2 ways, and served 5 Gbps with 4."""
    common = {"percent": percents[-1], "frame_bytes": frame_bytes}
    lossy = Finding(ways=2, served_gbps=3, capacity_gbps=3, loss_ratio=0.4, lossy_ticks=2, **common)
    findings = (lossy, Finding(ways=4, served_gbps=5, **common))
    return LearntVnf(seen=1.7e9, ways=(1, 2, 3, 4, 5), percents=percents, findings=findings)


@pytest.fixture
def stored(tmp_path, monkeypatch, socket_folder):
    monkeypatch.setattr(endpoints, "SYSTEM_SOCKET", socket_folder / "api.sock")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(socket_folder))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.toml").write_text('state_dir = "state"\n')
    (tmp_path / "state").mkdir()
    vnfs = {
        "fw": record(),
        "big": record(1020.0),
        "cache-only": record(percents=(0,)),
        "idle": LearntVnf(ways=(1,), percents=(10,)),
        HOSTILE: record(),
    }
    path, cache = tmp_path / "state/learnt.json", Cache(ways=11, size_bytes=1, bandwidth="percent")
    write_learnt(path, Learnt(version=1, cache=cache, vnfs=vnfs))
    return path


@pytest.fixture
def learnt(cli, stored):
    return lambda *arguments: cli("learnt", *arguments, "--config", "c.toml")


def test_show_lists_every_vnf_and_gives_one_with_its_evidence(learnt):
    listed = learnt("show").out
    assert all(name in listed for name in ("fw", "big", "idle", "[red]"))
    assert "\x1b" not in listed
    one = learnt("show", "fw").out
    assert "packets of 64 bytes" in one
    assert "full at 3 Gbps (2 ticks, last lost 40%)" in one
    assert "served 5 Gbps" in one


def test_the_exported_table_assumes_nothing_and_loads_as_profiles(learnt, tmp_path):
    assert learnt("export", "fw", "--out", "t.csv").status == 0
    (tmp_path / "use.toml").write_text(
        'profiles = "t.csv"\n[[vnf]]\nname = "a"\nprofile = "fw"\ncpus = "1"\ningress.push = true'
    )
    profile = load_config(tmp_path / "use.toml").vnfs[0].profile
    assert not profile.by_packets
    assert profile.rows == ((3, (2, 30)), (5.1, (4, 30)))  # 2% above what was served counts too


def test_large_packets_are_exported_as_a_packet_rate(learnt, tmp_path):
    assert (
        "Mpps, for packets of at most 1000 bytes" in learnt("export", "big", "--out", "t.csv").out
    )
    assert "big,0.625,4,30" in (tmp_path / "t.csv").read_text()  # 5.1 Gbps of 1020-byte frames
    learnt("export", "big", "--out", "t.csv", "--unit", "Gbps")
    assert load_profiles("t.csv")["big"].top_gbps == 5.1
    learnt("export", "big", "--out", "t.csv", "--packet-bytes", "64")
    assert load_profiles("t.csv")["big"].top_gbps == pytest.approx(0.625 * 0.672)


def test_export_keeps_the_other_profiles_of_the_file(learnt):
    learnt("export", "big", "--out", "t.csv")
    learnt("export", "cache-only", "--out", "t.csv", "--name", "nat")
    assert load_profiles("t.csv").keys() == {"big", "nat"}


@pytest.mark.parametrize("name", ["idle", "cache-only", HOSTILE])
def test_plots(learnt, tmp_path, name):
    assert learnt("show", name, "--plot", "p.svg").status == 0
    assert "Cache ways" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("show fww", "did you mean 'fw'?"),
        ("forget fww", "did you mean 'fw'?"),
        ("show --plot p.png", "name it"),
        ("show fw --packet-bytes 3", "from 64 to 65,535"),
        ("export idle --out t.csv", "let it run longer"),
        ("export fw --out c.toml", "choose another --out"),
    ],
)
def test_mistakes_change_nothing(learnt, stored, arguments, message):
    before = stored.read_bytes()
    result = learnt(*arguments.split())
    assert result.status == 2
    assert message in result.err
    assert stored.read_bytes() == before


def test_forget_removes_one_vnf_from_the_file(learnt, stored):
    others = read_learnt(stored).vnfs
    del others["fw"]
    assert learnt("forget", "fw").status == 0
    assert read_learnt(stored).vnfs == others


def test_the_file_of_a_daemon_that_does_not_answer_is_left_alone(learnt, stored):
    with own_folder(stored.parent):
        result = learnt("forget", "fw", "--timeout", "0.1")
    assert result.status == 1
    assert "learnt.json cannot be used instead" in result.err
    assert "fw" in read_learnt(stored).vnfs


def test_a_damaged_or_missing_file_is_named(learnt, stored):
    stored.write_text("{")
    assert str(stored) in learnt("show").err
    stored.unlink()
    assert f"there is no {stored}" in learnt("show").err


def test_a_running_daemon_is_asked(tmp_path, cli):
    config = 'interval = 0.02\n[[vnf]]\nname = "fw"\ncpus = "2"\ningress = { push = true }'
    with running_daemon(tmp_path, config, "--dry-run", "--host", "xeon-11way") as daemon:

        def known():
            return cli("learnt", "show", "--config", daemon.config, "--json").json["vnfs"]

        def teach():
            daemon.client.call("report", vnf="fw", rate_gbps=2, loss_ratio=0)
            daemon.after_ticks(1)
            return known()

        assert wait_for(teach, "evidence")[0]["rows"][0]["rate_gbps"] == 2.04
        daemon.client.call("report", vnf="fw", rate_gbps=0)
        daemon.after_ticks(2)
        assert cli("learnt", "forget", "fw", "--endpoint", daemon.endpoint).status == 0
        assert not any(vnf["rows"] for vnf in known())
