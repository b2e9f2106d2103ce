import random

import pytest

from nfvpermit.prediction import Traffic
from nfvpermit.prediction._outlook import Function, Outlook
from nfvpermit.prediction._placement import MAX_REFUSALS, Nic, Strategy, place


class Judge:
    """Each function loses as many percent as its neighbours have flows."""

    def __init__(self):
        self.calls = 0

    def __call__(self, functions):
        self.calls += 1
        total = sum(f.traffic.flows for f in functions)
        for f in functions:
            drop, sla = total - f.traffic.flows, f.max_drop_percent
            yield Outlook(f.name, 0, drop, sla, drop <= sla, 0, "", [])


def functions(flows, slas):
    return [
        Function(name=f"f{n}", nf="m", traffic=Traffic(count, 64, 0), max_drop_percent=sla)
        for n, (count, sla) in enumerate(zip(flows, slas, strict=True))
    ]


def placed(arrivals, judge, nics=None):
    spares = [Nic(f"n{n}", 8, 0, judge) for n in range(nics or len(arrivals))]
    return place(arrivals, Strategy.CONTENTION_AWARE, [], spares)


@pytest.mark.parametrize("seed", range(5))
def test_remembering_refusals_gives_the_plan_of_trying_every_nic(seed):
    rng = random.Random(seed)
    arrivals = functions(rng.choices([5, 10, 20], k=80), [rng.uniform(0, 40) for _ in range(80)])
    expected = []
    for function in arrivals:
        fullest_first = sorted(expected, key=len, reverse=True)
        fits = (n for n in fullest_first if all(o.within_sla for o in Judge()([*n, function])))
        if nic := next((n for n in fits if len(n) < 4), None):
            nic.append(function)
        else:
            expected.append([function])
    names = [[f.name for f in nic] for nic in expected]
    assert [nic.placed for nic in placed(arrivals, Judge()).nics] == names


def test_predictions_grow_with_the_functions_where_none_can_share():
    judge, count = Judge(), 400
    assert placed(functions(range(1, count + 1), [0] * count), judge).nics_used == count
    assert judge.calls <= count * (MAX_REFUSALS + 2)


def test_no_nic_is_given_up_where_nics_could_run_out():
    refused = range(50, 50 + 2 * MAX_REFUSALS)
    arrivals = functions([1, *refused, 1], [10, *[0] * len(refused), 10])
    plan = placed(arrivals, Judge(), nics=len(arrivals) - 1)
    assert (plan.unplaced, len(plan.nics[0].placed)) == ([], 2)
