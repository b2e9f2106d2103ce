"""What `replay` recommends, how it treats a long trace, and the packet loss that it scores."""

import io
import random

import pytest
from rich.console import Console

from nfvpermit.cli import _output
from nfvpermit.cli.replay import command
from tests.support.needs import REPO

DAY = REPO / "configs/day.csv"
TWO_VNFS = ("--vnf", "fw=firewall", "--vnf", "router=router")
TWO_ROUTERS = ("--vnf", "a=router", "--vnf", "b=router")
HEADER = "profile,rate_gbps,llc_ways,mba_percent\n"


def write(path, text):
    path.write_text(text)
    return path


@pytest.mark.parametrize("ways", [3, 6, 11])
def test_steady_traffic_needs_the_ways_of_its_rows(cli, tmp_path, ways):
    trace = write(tmp_path / "t.csv", "a,b\n" + "9,3\n" * 20)  # 4 ways and 2
    advice = cli("replay", trace, *TWO_ROUTERS, "--ways", ways, "--json").json["recommendation"]
    assert (advice["policy"], advice["ways"], advice["ansv"]) == ("nfvpermit", 6, 1)


def test_the_recommended_ways_are_the_fewest_of_all_that_do_as_well(cli):
    def run(ways, *options):
        return cli("replay", DAY, *TWO_VNFS, "--ways", ways, "--json", *options).json

    advice = run(7, "--policy=nfvpermit", "--policy=forecast")["recommendation"]
    assert advice["policy"] == "forecast"
    ansv = {n: run(n, "--policy=forecast")["policies"]["forecast"]["ansv"] for n in (5, 6, 7, 10)}
    assert advice["ways"] == min(n for n in ansv if ansv[n] >= max(ansv.values()) - 0.005)
    assert advice["ansv"] == ansv[advice["ways"]]


def test_a_long_trace_is_compared_on_a_sample_that_finds_its_busy_hours(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(command, "MAX_REPLAY_GRANTS", 30_000)  # enough for one policy
    trace = write(tmp_path / "t.csv", "a,b\n" + "3,3\n" * 9600 + "9,9\n" * 2400)
    text = " ".join(cli("replay", trace, *TWO_ROUTERS, "--ways", 4).out.split())
    assert "nfvpermit 0.900 100%" in text  # while both are busy, one is served
    assert "sample of 1,500 rows: static 0.500, nfvpermit 0.900" in text
    assert "nfvpermit with 8 ways (4 more than now)" in text
    assert "name fewer with --policy" in cli("replay", trace, *TWO_ROUTERS, "--json").err


@pytest.mark.parametrize("prefix", ["v", "edge-firewall-"])
def test_seven_vnfs_fit_80_by_24(cli, tmp_path, monkeypatch, prefix):
    rng, names = random.Random(0), [f"{prefix}{n}" for n in range(7)]
    rows = [names, *([f"{rng.uniform(1, 8):.1f}" for _ in names] for _ in range(12))]
    trace = write(tmp_path / "t.csv", "\n".join(map(",".join, rows)))
    screen = Console(file=io.StringIO(), width=80, force_terminal=True, color_system=None)
    monkeypatch.setattr(_output, "console", lambda: screen)
    assert cli("replay", trace, *(f"--vnf={name}=firewall" for name in names)).status == 0
    text = screen.file.getvalue()
    assert len(text.splitlines()) < 24
    assert max(map(len, text.splitlines())) <= 80
    assert all(word in text for word in (*names, "Recommended"))
    assert "MB" not in text


def test_loss_is_scored_by_a_table_that_the_policy_does_not_see(cli, tmp_path):
    trace = write(tmp_path / "t.csv", "a\n" + "4\n" * 200)
    truth = write(tmp_path / "true.csv", f"{HEADER}router,3,2,10\nrouter,6,4,10\nslow,1,1,10\n")

    def score(vnf, *options):
        words = ("--vnf", vnf, "--true-profiles", truth, "--policy=nfvpermit", "--json", *options)
        return cli("replay", trace, *words).json["policies"]["nfvpermit"]

    assert score("a=router", "--foresight")["loss_by_vnf"] == [pytest.approx(1 / 4)]
    assert score("a=router,truth=slow")["loss_ratio"] == pytest.approx(3 / 4)
    for learner in ("a=router,learn=true", "a=learn,truth=router"):
        learnt = score(learner)
        assert learnt["loss_ratio"] < 0.02
        assert learnt["guaranteed"][-50:] == [1] * 50
    assert (
        "75.00%" in cli("replay", trace, "--vnf=a=router,truth=slow", "--true-profiles", truth).out
    )


def test_your_table_can_add_to_the_bundled_one(cli, tmp_path):
    table = write(tmp_path / "own.csv", f"{HEADER}router,20,1,10\n")
    words = ("replay", DAY, *TWO_VNFS, "--profiles", table, "--policy=exact", "--json")
    assert "add --bundled-profiles" in cli(*words).err
    grants = cli(*words, "--bundled-profiles").json["policies"]["exact"]["grants"]
    assert grants[0] == [[2, 10], [1, 10]]


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ((), "--vnf COLUMN=PROFILE, or a daemon's --config"),
        (("--vnf=fw=learn",), ",truth=PROFILE"),
        (("--vnf=fw=learn,truth=firewal",), "'firewall'?"),
        (("--vnf=fw=router,learn=maybe",), "true or false"),
        (("--vnf=fw=router,max_loss=2",), "from 0 to 1"),
        (("--vnf=fw=router,min_gbps=-1",), "0 or more"),
        (("--vnf=fw=router", "--host=xeon-11way"), "go with --config"),
    ],
)
def test_mistakes_name_their_remedy(cli, options, remedy):
    outcome = cli("replay", DAY, *options)
    assert outcome.status == 2
    assert remedy in outcome.err
