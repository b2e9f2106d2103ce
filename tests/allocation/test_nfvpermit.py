"""The paper's heuristic, on cases worked by hand."""

from nfvpermit.allocation import Allocator, Pool, Profile
from tests.support.allocation import demand


def needing(name, choices, held=None):
    """A VNF whose rate has just left the row that it holds."""
    rows = [(2, choice) for choice in choices] + [(1, held)] * bool(held)
    return demand(name, Profile.from_rows(name, rows), 2, held)


def allocate(demands, pool):
    plan = Allocator("nfvpermit").allocate(demands, pool)
    return [decision.grant for decision in plan.decisions], plan.free


def test_table_iii():
    demands = [
        needing("vnf1", [(5, 30), (4, 40), (3, 50)], (2, 20)),
        needing("vnf2", [(1, 10)]),
        needing("vnf3", [(6, 20), (4, 30)], (2, 10)),
    ]
    # (4,30) is held and (5,60) is free.
    assert allocate(demands, Pool(9, 90)) == ([(3, 50), (1, 10), (4, 30)], (1, 0))


def test_table_iii_mirrored_needs_the_swap():
    """With the resources exchanged, the first choice is the paper's wasteful one."""
    demands = [
        needing("vnf1", [(3, 50), (4, 40), (5, 30)], (2, 20)),
        needing("vnf2", [(1, 10)]),
        needing("vnf3", [(2, 60), (3, 40)], (1, 20)),
    ]
    assert allocate(demands, Pool(9, 90)) == ([(5, 30), (1, 10), (3, 40)], (0, 10))


def test_release_gives_back_the_resource_in_highest_demand():
    donor = needing("donor", [(2, 40), (4, 20)], (4, 40))
    wants_ways, wants_bandwidth = needing("a", [(5, 10)], (2, 10)), needing("a", [(2, 50)], (2, 10))
    assert allocate([donor, wants_ways], Pool(7, 70))[0] == [(2, 40), (5, 10)]
    assert allocate([donor, wants_bandwidth], Pool(7, 70))[0] == [(4, 20), (2, 50)]


def test_those_who_ask_least_of_the_scarce_resource_go_first():
    demands = [needing("big", [(4, 10)]), needing("a", [(2, 10)]), needing("b", [(2, 10)])]
    assert allocate(demands, Pool(4, 100))[0] == [None, (2, 10), (2, 10)]


def test_mixed_may_take_exactly_what_is_free():
    assert allocate([needing("v", [(2, 50)], (4, 20))], Pool(4, 50)) == ([(2, 50)], (2, 0))


def test_mixed_takes_the_choice_that_uses_least_of_the_pool():
    assert allocate([needing("v", [(2, 90), (3, 40)], (4, 20))], Pool(10, 100))[0] == [(3, 40)]


def test_a_guaranteed_vnf_is_not_displaced_by_equals():
    demands = [
        demand("a", "router", 1),
        demand("b", "router", 1),
        demand("c", "router", 9, (4, 30)),
    ]
    assert allocate(demands, Pool(5, 100))[0] == [None, None, (4, 30)]


def test_a_grant_that_guarantees_nothing_is_only_a_loan():
    demands = [demand("over", "firewall", 9, (5, 50)), demand("rising", "router", 9, (2, 10))]
    assert allocate(demands, Pool(7, 100))[0] == [(3, 10), (4, 30)]


def test_a_higher_priority_displaces_no_more_than_it_must():
    low = [demand(name, "router", 1, (2, 10)) for name in "abc"]
    grants, _ = allocate([*low, demand("high", "router", 8, priority=2)], Pool(7, 100))
    assert grants == [(2, 10), (2, 10), None, (3, 20)]


def test_a_pool_that_shrinks_costs_the_lowest_priority_first():
    demands = [
        demand("low", "router", 9, (4, 30)),
        demand("high", "router", 9, (4, 30), priority=2),
    ]
    assert allocate(demands, Pool(6, 100))[0] == [(2, 30), (4, 30)]
