"""The learner in a closed loop, judged by the simulated VNFs' own true capacity."""

import random
from itertools import pairwise

import pytest

from nfvpermit.allocation import POLICIES, Grant, Pool, Profile
from nfvpermit.allocation._learner import BUDGET_TICKS, Learner, Observation, Setting
from nfvpermit.allocation._surface import Grid
from tests.support.allocation import TABLE_I, demand, synthetic_series
from tests.support.true_vnfs import (
    DESIGN_SHAPES,
    POOL,
    SCORED_SHAPES,
    TrueVnf,
    run,
    stalling,
    true_table,
)

LIGHT = stalling(0.08, 0.10, 2.5, 0.25)
MEDIUM = stalling(0.085, 0.20, 5, 0.10)
HEAVY = stalling(0.085, 0.30, 8, 0.10)
GRID = Grid.of(POOL, Grant(1, 10), 10)
rough = pytest.mark.parametrize(("noise", "cold"), [(0.01, 0), (0.04, 2)])


def changing(before, after, at):
    ticks = iter(range(10**9))
    return lambda *grant: (before if next(ticks) < at else after)(*grant)


def changes(result, start):
    return sum(before != after for before, after in pairwise(result.grants[start:]))


def advised(learner, gbps, held=None):
    return learner.advise(demand("v", "router", gbps, held), Grant(5, 50), Grant(9, 90))


@rough
@pytest.mark.parametrize("table", [None, TABLE_I["router"]])
def test_it_grows_until_nothing_is_lost_and_then_stands_still(table, noise, cold):
    result = run([TrueVnf(HEAVY, noise, cold)], [table], [[7] * 300])
    assert result.loss(0, 2) > 0.3
    assert result.loss(12) < 0.001
    assert changes(result, 100) == 0


@pytest.mark.parametrize("policy", [policy for policy in POLICIES if policy != "static"])
def test_it_learns_under_every_policy_that_follows_traffic(policy):
    vnfs = [TrueVnf(HEAVY, 0.01), TrueVnf(LIGHT, 0.01, seed=1)]
    result = run(vnfs, [None, None], [[5] * 80, [3] * 80], policy=policy)
    assert result.loss(0, 2) > 0.1
    assert result.loss(30) < 0.002


@pytest.mark.parametrize("pool", [Pool(9, 0), Pool(0, 90)], ids=["cache", "bandwidth"])
def test_it_learns_where_only_one_resource_is_managed(pool):
    vnf = TrueVnf(lambda ways, percent: ways + percent / 10)
    assert run([vnf], [None], [[7.5] * 30], pool=pool).loss(10) == 0


def test_it_tries_nothing_while_no_other_vnf_needs_more():
    result = run([TrueVnf(MEDIUM, 0.01)], [None], [[5] * 1500])
    assert (result.loss(), changes(result, 0)) == (0, 0)


@rough
def test_a_vnf_that_becomes_heavier_is_served_again_within_a_few_ticks(noise, cold):
    result = run([TrueVnf(changing(LIGHT, HEAVY, 100), noise, cold)], [None], [[7] * 150])
    assert result.loss(100, 102) > 0.2
    assert result.loss(108) < 0.001


@rough
def test_a_vnf_that_becomes_lighter_gives_back(noise, cold):
    vnfs = [TrueVnf(changing(HEAVY, LIGHT, 100), noise, cold), TrueVnf(MEDIUM, seed=1)]
    rates = [[7] * 400, [1] * 30 + [7.9] * 370]
    result = run(vnfs, [None, TABLE_I["firewall"]], rates, learn=False)
    assert result.grants[99][0].ways >= 6
    assert result.loss(350) < 0.001


def test_one_odd_tick_changes_nothing():
    ticks = iter(range(999))
    vnf = TrueVnf(lambda *grant: 2 if next(ticks) == 50 else MEDIUM(*grant))
    result = run([vnf], [None], [[7] * 100])
    assert result.loss(50, 51) > 0.5
    assert changes(result, 0) == 0


@rough
@pytest.mark.parametrize("most", [5, 6.6])
def test_a_vnf_that_more_does_not_help_hoards_nothing(most, noise, cold):
    result = run([TrueVnf(lambda *_: most, noise, cold)], [None], [[7] * 300])
    assert max(grant.ways for (grant,) in result.grants) == 9
    assert result.ways(40) < 2


def test_a_knee_beyond_a_flat_stretch_is_found():
    vnf = TrueVnf(lambda ways, _: 10 if ways == 9 else 6.8, 0.002)
    assert run([vnf], [None], [[7] * 40]).loss(20) == 0


def test_loss_that_follows_no_capacity_is_named_and_buys_nothing():
    learner, grant, rng = Learner("v", Setting(GRID)), Grant(5, 50), random.Random(0)
    for _ in range(12):
        gbps = rng.uniform(2, 6)
        learner.observe(grant, Observation(gbps, 0.02))
        advice = advised(learner, gbps, grant).advice
    assert (learner.has_other_cause, advice.wanted) == (True, None)
    assert advice.evidence.startswith("more cache did not help: it loses 2% at any rate")


def test_the_evidence_is_given_in_words():
    learner = Learner("v", Setting(Grid.of(Pool(9, 0), Grant(1, 0), 1)))
    for ways, loss in [(3, 0.12), (4, 0), (4, 0)]:
        learner.observe(Grant(ways, 0), Observation(5, loss))
    assert advised(learner, 5).advice.evidence == "lost 12% at 3 ways, none at 4 ways"


def test_loss_in_cold_ways_measures_nothing():
    learner = Learner("v", Setting(GRID))
    for grant in [Grant(2, 20), Grant(5, 20), Grant(5, 20)]:
        learner.observe(grant, Observation(8, 0.5))
    assert [f.grant for f in learner.evidence.findings if f.capacity_gbps] == [(2, 20)]


def test_what_large_packets_proved_does_not_hold_for_small_ones():
    learner, grant = Learner("v", Setting(GRID, loss_budget=0)), Grant(3, 30)
    learner.observe(grant, Observation(8, 0, 1500))
    assert advised(learner, 8).advice.safe.choices(8) == (grant,)
    learner.observe(grant, Observation(0.1, 0, 100))
    assert advised(learner, 0.1).advice.safe.top_gbps == pytest.approx(8 * 100 / 1500, rel=0.03)
    learner.observe(grant, Observation(2, 0.5, 100))
    learner.observe(grant, Observation(8, 0, 1500))
    assert advised(learner, 8).advice.safe.choices(8) == (grant,)


def test_a_packet_table_is_read_at_the_present_packet_size():
    table = Profile.from_rows("p", [(0.672, (1, 10)), (6.72, (5, 50))], by_packets=True)
    learner = Learner("v", Setting(GRID, table))
    learner.observe(Grant(5, 50), Observation(6, 0, 1000))  # 0.75 Mpps
    assert advised(learner, 6).advice.safe.choices(6) == ((1, 10),)


@pytest.mark.parametrize("budget", [0, 0.0002, 0.002])
def test_trials_keep_to_the_budget(budget):
    """Its start serves it, and its neighbour is short for ever, so all its loss is from trials."""
    ticks, rates = 3000, [[6.5] * 3000, [8] * 3000]
    vnfs = [TrueVnf(MEDIUM), TrueVnf(lambda *_: 99)]
    greedy = Profile.from_rows("greedy", [(1, (1, 10)), (9, (9, 90))])
    result = run(vnfs, [None, greedy], rates, learn=False, loss_budget=budget)
    one_trial = 0.5
    assert (result.loss(only=0) > 0) == (budget > 0)
    assert result.loss(only=0) * ticks <= budget * (ticks + BUDGET_TICKS) + one_trial


def test_it_risks_nothing_for_lower_priorities_but_hoards_nothing_either():
    greedy = Profile.from_rows("greedy", [(1, (1, 10)), (9, (9, 90))])
    for capacity, ways in [(MEDIUM, 4), (lambda *_: 5, 1)]:
        vnfs = [TrueVnf(capacity), TrueVnf(lambda *_: 99)]
        result = run(vnfs, [None, greedy], [[6.5] * 200, [8] * 200], learn=False, first_priority=2)
        assert result.grants[-1][0].ways == ways
        assert result.loss(only=0) == pytest.approx(max(1 - capacity(4, 40) / 6.5, 0))


def test_on_random_vnfs_it_comes_close_to_their_true_tables():
    excess = []
    for seed, shape in enumerate(DESIGN_SHAPES + SCORED_SHAPES):
        rng = random.Random(seed)
        surfaces = [shape(rng), shape(rng)]
        rates = [[r * s(5, 50) for r in synthetic_series(rng, "walk", 300)] for s in surfaces]
        true, learnt = (
            run([TrueVnf(s, 0.02, 2, seed) for s in surfaces], tables, rates, learn=False)
            for tables in (list(map(true_table, surfaces)), [None, None])
        )
        excess.append((learnt.loss(150) - true.loss(150), learnt.ways(150) - true.ways(150)))
    loss, ways = (sum(column) / len(column) for column in zip(*excess, strict=True))
    assert loss < 0.01
    assert ways < 0.5
