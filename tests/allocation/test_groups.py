"""Sharing groups across L3 domains, judged by trying every assignment."""

from itertools import combinations, product

from hypothesis import given
from hypothesis import strategies as st

from nfvpermit.allocation import Category, Decision, Demand, Grant, load_profiles
from nfvpermit.allocation.internal import assign_groups, keep_to_group_limit

ROUTER = load_profiles()["router"]
some_vnfs = st.dictionaries(
    st.sampled_from("abcdef"), st.frozensets(st.integers(0, 3), min_size=1, max_size=3)
)


def is_legal(vnfs, groups):
    return all(groups[a] != groups[b] or not vnfs[a] & vnfs[b] for a, b in combinations(groups, 2))


def can_all_have_a_group(vnfs, limit):
    choices = product(range(limit), repeat=len(vnfs))
    return any(is_legal(vnfs, dict(zip(vnfs, choice, strict=True))) for choice in choices)


@given(some_vnfs, some_vnfs, st.integers(0, 3))
def test_each_vnf_in_turn_gets_a_group_if_any_assignment_allows_it(earlier, vnfs, limit):
    groups = assign_groups(vnfs, assign_groups(earlier, {}, limit), limit)
    assert is_legal(vnfs, groups)
    assert len(set(groups.values())) <= limit
    served = {}
    for name, domains in vnfs.items():
        if can_all_have_a_group(served | {name: domains}, limit):
            served[name] = domains
    assert groups.keys() == served.keys()
    assert len(vnfs) > limit or all(group == name for name, group in groups.items())
    assert assign_groups(vnfs, groups, limit) == groups


def test_a_newcomer_moves_nobody_while_a_group_has_room():
    vnfs = {"a": frozenset({0}), "b": frozenset({0}), "c": frozenset({1}), "new": frozenset({1})}
    present = {"a": "a", "b": "b", "c": "a"}
    assert assign_groups(vnfs, present, 2) == present | {"new": "b"}


def test_reserves_come_first_and_then_priority_even_without_a_guarantee():
    # Any two of them meet in some domain, so two groups cannot hold all three.
    domains = {"reserved": (0, 1), "overloaded": (1, 2), "served": (0, 2)}
    terms = {"reserved": {"min_gbps": 1}, "overloaded": {"priority": 1000}, "served": {}}
    demands, decisions = {}, {}
    for name, runs_in in domains.items():
        for domain in runs_in:
            demand = Demand(name=name, profile=ROUTER, rate_gbps=1, **terms[name])
            demands.setdefault(domain, []).append(demand)
            decision = Decision(name, Grant(2, 10), Category.NONE, name != "overloaded", "")
            decisions.setdefault(domain, {})[name] = decision
    kept = keep_to_group_limit(demands, decisions, 2)
    granted = {name for here in kept.values() for name in here if here[name].grant}
    assert granted == {"reserved", "overloaded"}
