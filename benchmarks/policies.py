"""How long each policy takes to decide, and `exact` against HiGHS on the same instances."""

import random
import time
from dataclasses import replace

from scipy.optimize import milp

from benchmarks.report import figure, heading
from nfvpermit.allocation import POLICIES, Allocator, Pool, replay
from nfvpermit.allocation._claims import claim_of
from nfvpermit.allocation._exact import optimum
from tests.support.allocation import TABLE_I, demand, deployment, highs_problem, synthetic_series

INSTANCES = 300
ROUNDS = 5
# VNFs, their pool, and how many times faster than HiGHS `exact` must be.
SIZES = (
    (7, Pool(11, 100), 100),
    (15, Pool(11, 100), None),
    (64, Pool(11, 100), None),
    (15, Pool(24, 220), None),
    (64, Pool(100, 900), None),
)


def instance(rng, vnfs, pool):
    """Table I VNFs at random rates, each holding what `exact` gave it at other random rates."""
    profiles = rng.choices(list(TABLE_I.values()), k=vnfs)
    before = [demand(f"v{i}", p, rng.uniform(0, p.top_gbps)) for i, p in enumerate(profiles)]
    decisions = Allocator("exact").allocate(before, pool).decisions
    return [
        replace(vnf, rate_gbps=rng.uniform(0, vnf.profile.top_gbps), held=decision.grant)
        for vnf, decision in zip(before, decisions, strict=True)
    ]


def timed(solve, problems):
    """The answers, and the mean CPU time of one in microseconds."""
    start = time.process_time()
    answers = [solve(problem) for problem in problems]
    return answers, (time.process_time() - start) / len(problems) * 1e6


def against_highs(vnfs, pool, target):
    """Each solver starts from its own input, already built; the best of some rounds counts."""
    heading(f"exact against HiGHS: {vnfs} VNFs on {pool.ways} ways and {pool.percent}%")
    rng = random.Random(vnfs)
    instances = [instance(rng, vnfs, pool) for _ in range(INSTANCES * 7 // vnfs)]
    claims = [[claim_of(vnf, None, pool) for vnf in demands] for demands in instances]
    programs = [highs_problem([claim.choices for claim in some], pool) for some in claims]
    allocator, rounds = Allocator("exact"), []
    for _ in range(ROUNDS):
        counts, highs_us = timed(lambda program: round(-milp(**program).fun), programs)
        _, exact_us = timed(lambda some: optimum(some, pool), claims)
        plans, tick_us = timed(lambda demands: allocator.allocate(demands, pool), instances)
        rounds.append((highs_us, exact_us, tick_us))
    highs_us, exact_us, tick_us = map(min, zip(*rounds, strict=True))
    ours = [sum(decision.guaranteed for decision in plan.decisions) for plan in plans]
    differences = sum(a != b for a, b in zip(ours, counts, strict=True))
    figure(f"optima that differ, of {len(instances)}", differences, at_most=0)
    figure("HiGHS: the count alone", highs_us, "us")
    figure("exact: the count and its tie-breaks", exact_us, "us")
    figure("exact is faster by", highs_us / exact_us, "times", at_least=target)
    figure("a whole allocation, with lookup, leftovers and reasons", tick_us, "us")
    figure("a whole allocation is faster by", highs_us / tick_us, "times")


def each_policy():
    heading("One allocation for 7 VNFs on 11 ways, in lively traffic")
    rng = random.Random(0)
    profiles = [*TABLE_I, "router", "firewall"]
    case = deployment(profiles, [synthetic_series(rng, "noise", 1000) for _ in profiles])
    for policy in POLICIES:
        score = replay(Allocator(policy), *case, Pool(11, 100), timer=time.process_time)
        figure(policy, score.decide_us, "us")


def main():
    for vnfs, pool, target in SIZES:
        against_highs(vnfs, pool, target)
    each_policy()


if __name__ == "__main__":
    main()
