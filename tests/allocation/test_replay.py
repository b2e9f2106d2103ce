import random
from dataclasses import replace

import pytest

from nfvpermit import InputError
from nfvpermit.allocation import POLICIES, Allocator, Pool, replay
from tests.support.allocation import PAPER_SERVER, demand, deployment, serves, synthetic_series
from tests.support.needs import REPO

DAY = REPO / "configs/day.csv"
TWO_VNFS = ("--vnf", "fw=firewall", "--vnf", "router=router")


def lively(seed, rows=40):
    rng = random.Random(seed)
    return deployment(PAPER_SERVER, [synthetic_series(rng, "noise", rows) for _ in range(5)])


@pytest.fixture
def trace(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("time,a,b\n0,1,1\n1,9,1\n2,9,10\n3,1,10\n4,1,1\n")
    return path


def test_a_trace_worked_by_hand(cli, trace):
    pool = ("--ways", 8, "--bandwidth", 80, "--policy", "nfvpermit", "--json")
    pool += ("--release-after", 0, "--headroom", 0)
    result = cli("replay", trace, "--vnf", "a=router", "--vnf", "b=router", *pool).json
    score = result["policies"]["nfvpermit"]
    low, nine, ten = [2, 10], [4, 30], [5, 40]
    assert score.pop("decide_us") > 0
    assert score == {
        "loss_ratio": None,
        "loss_by_vnf": None,
        "grants": [[low, low], [low, low], [nine, low], [nine, nine], [low, ten]],
        "guaranteed": [2, 1, 1, 1, 2],
        "ansv": 0.7,
        "ansv_by_vnf": [0.8, 0.6],
        "ways_changed_per_tick": (0 + 2 + 2 + 3) / 4,
        "way_utilisation": pytest.approx(29 / 40),
        "bandwidth_utilisation": pytest.approx(190 / 400),
        "ways_left": pytest.approx(11 / 5),
        "percent_left": 42,
    }


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("foresight", [False, True])
def test_later_rows_never_alter_an_earlier_grant(policy, foresight):
    (vnfs, rates), (_, other) = lively(0), lively(1)
    whole = replay(Allocator(policy), vnfs, rates, Pool(11, 100), foresight=foresight).grants
    for cut in (1, 2, 25):
        altered = [old[:cut] + new[cut:] for old, new in zip(rates, other, strict=True)]
        grants = replay(Allocator(policy), vnfs, altered, Pool(11, 100), foresight=foresight).grants
        unaffected = cut if foresight else cut + 1
        assert grants[:unaffected] == whole[:unaffected]
        assert (grants == whole) == (policy == "static")


@pytest.mark.parametrize("policy", POLICIES)
def test_scores_follow_from_the_grants_and_the_table(policy):
    vnfs, rates = lively(2)
    score = replay(Allocator(policy), vnfs, rates, Pool(11, 100))
    served = [
        serves(row[i], vnf.profile, rates[i][t])
        for t, row in enumerate(score.grants)
        for i, vnf in enumerate(vnfs)
    ]
    assert score.ansv == sum(served) / len(served)


def test_with_foresight_nothing_beats_exact_and_forecast_equals_it():
    case = (*lively(3), Pool(11, 100))
    ansv = {policy: replay(Allocator(policy), *case, foresight=True).ansv for policy in POLICIES}
    assert ansv["exact"] == ansv["forecast"] == max(ansv.values()) > ansv["static"]


def test_one_row_and_an_sla():
    vnf = demand("r", "router", None)
    assert replay(Allocator(), [vnf], [[20]], Pool(11, 100)).ansv == 0
    assert replay(Allocator(), [replace(vnf, sla_gbps=5)], [[20]], Pool(11, 100)).ansv == 1


@pytest.mark.parametrize("rates", [[], [[]], [[1], [1]]])
def test_rates_must_match_the_vnfs(rates):
    with pytest.raises(InputError, match="one series"):
        replay(Allocator(), [demand("r", "router", None)], rates, Pool(11, 100))


@pytest.mark.parametrize(
    ("option", "shown"),
    [((), ["static", "nfvpermit", "exact", "forecast"]), (["--all-policies"], POLICIES)],
)
def test_the_table_shows_the_baselines_on_request(cli, option, shown):
    outcome = cli("replay", DAY, *TWO_VNFS, "--ways", 7, *option)
    lines = [line.split() for line in outcome.out.splitlines()]
    assert (outcome.status, outcome.err) == (0, "")
    assert [words[0] for words in lines if words and words[0] in POLICIES] == [*shown] * 2
    assert ["Guaranteed", "fw", "router"] in lines
    assert ["static", "100%", "79%"] in lines


def test_terms_groups_and_one_column_for_two_vnfs(cli, trace):
    vnfs = ("--vnf", "a=router", "--vnf", "a=router,priority=2,min_gbps=8,sla_gbps=8")
    result = cli("replay", trace, *vnfs, "--groups", 1, "--policy", "exact", "--json").json
    assert result["vnfs"] == ["a #1", "a #2"]
    assert result["policies"]["exact"]["grants"] == [[None, [3, 20]]] * 5
    assert result["policies"]["exact"]["ansv_by_vnf"] == [0, 1]


def test_scaling_and_the_refusal_without_it(cli, tmp_path):
    (tmp_path / "bits.csv").write_text('"in=eth0, rx"\n1e9\n4.5e9\n1e10\n')
    command = ("replay", tmp_path / "bits.csv", "--vnf", "in=eth0, rx=router", "--foresight")
    assert "--unit bit/s" in cli(*command).err
    result = cli(*command, "--scale", "max", "--json").json
    assert result["policies"]["exact"]["grants"] == [[[2, 10]], [[2, 20]], [[5, 40]]]


def test_every_mistake_is_reported_at_once(cli):
    vnfs = ("fx=firewal", "fw", "fw=router,prio=2", "fw=router,min_gbps=a")
    options = [word for vnf in vnfs for word in ("--vnf", vnf)]
    outcome = cli("replay", DAY, *options, "--policy", "exat", "--scale", "95", "--json")
    assert (outcome.status, outcome.out) == (2, "")
    for remedy in ("'firewall'?", "COLUMN=PROFILE", "'priority'?", "a number", "'exact'?", "p95"):
        assert remedy in outcome.err
    assert "no column 'fx'" in outcome.err


def test_a_policy_that_cannot_finish_is_an_error_only_if_asked_for(cli, trace):
    command = ("replay", trace, *["--vnf", "a=firewall"] * 40, "--ways", 20, "--json")
    outcome = cli(*command)
    assert "left out approx" in outcome.err
    assert set(outcome.json["policies"]) == set(POLICIES) - {"approx"}
    assert cli(*command, "--policy", "approx").status == 2


def test_the_plot(cli, tmp_path):
    pytest.importorskip("matplotlib")
    command = ("replay", DAY, *TWO_VNFS, "--policy", "exact", "--plot")
    assert cli(*command, tmp_path / "replay.svg").status == 0
    assert "exact: ways held" in (tmp_path / "replay.svg").read_text()
    assert cli(*command, tmp_path / "missing/replay.png").status == 2
