import math
import random

import pytest

from nfvpermit import InputError
from nfvpermit.prediction import AcceleratorUse, Traffic
from nfvpermit.prediction._accelerator import Demand, share_kpps
from nfvpermit.prediction._accelerator_fit import fit_accelerator
from nfvpermit.prediction._measurements import read_accelerator_runs
from tests.support.round_robin import User, simulate


def fitted(tmp_path, text):
    (tmp_path / "regex.csv").write_text(text)
    return fit_accelerator("regex", read_accelerator_runs(tmp_path / "regex.csv", "regex"))


@pytest.mark.parametrize("seed", range(16))
def test_the_formula_agrees_with_a_request_by_request_simulation(seed):
    rng = random.Random(seed)
    target = User(rng.randint(1, 4), rng.uniform(0.0005, 0.002))
    others = [
        User(
            rng.randint(1, 4),
            rng.uniform(0.0003, 0.003),
            rng.choice([math.inf, rng.uniform(0, 100), rng.uniform(100, 400)]),
        )
        for _ in range(rng.randint(1, 4))
    ]
    served = simulate([target, *others], 30_000, seed)[0]
    predicted = share_kpps(target.queues, target.service_ms, [Demand(*user) for user in others])
    assert predicted == pytest.approx(served, rel=0.02)


def test_equation_6_with_unequal_queues():
    other = Demand.of(AcceleratorUse(queues=3, solo_kpps=2000))
    assert share_kpps(2, 2 / 1000, [other]) == pytest.approx(2 / (4 / 1000 + 9 / 2000))


def test_equation_8_is_linear_until_the_equilibrium():
    def beside(offered_kpps):
        return share_kpps(1, 1 / 1000, [Demand(1, 1 / 500, offered_kpps)])

    assert [beside(kpps) for kpps in (0, 100, 300, 400, 1e9)] == pytest.approx(
        [1000, 800, 400, 1000 / 3, 1000 / 3]
    )


@pytest.mark.parametrize("queues", [1, 2, 5])
def test_queues_and_service_time_are_inferred_from_simulated_co_runs(tmp_path, queues):
    rows = ["mtbr,regex_load_ms,throughput_kpps"]
    for mtbr in (100, 900):
        rows.append(f"{mtbr},0,700")  # another stage holds it back
        for bench in (User(1, 0.008), User(2, 0.01)):
            served = simulate([User(queues, 0.0004 + 1e-6 * mtbr), bench], seed=mtbr)[0]
            rows.append(f"{mtbr},{bench.queues * bench.service_ms},{served}")
    accelerator = fitted(tmp_path, "\n".join(rows))
    assert accelerator.queues == queues
    assert accelerator.service_ms(Traffic(1, 64, 500)) == pytest.approx(0.0009, rel=0.05)


def test_solo_rates_give_a_line_in_packet_size_that_stays_above_zero(tmp_path):
    accelerator = fitted(tmp_path, "packet_size,solo_kpps\n1000,1000\n1500,500\n")
    assert accelerator.service_ms(Traffic(1, 1250, 0)) == pytest.approx(0.0015)
    assert accelerator.service_ms(Traffic(1, 64, 0)) > 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mtbr,regex_load_ms,throughput_kpps\n1,0.01,90\n2,0.01,80\n", "two loads"),
        ("regex_load_ms,throughput_kpps\n0.01,80\n0.02,90\n", "does not fall"),
        ("regex_load_ms,throughput_kpps\n0,80\n0.02,80\n", "no load slows"),
        ("mtbr,packet_size,solo_kpps\n1,100,90\n2,200,80\n", "change together"),
        ("mtbr,solo_kpps,queues\n1,90,1\n2,80,2\n", "line 3, column 'queues'"),
        ("mtbr,solo_kpps\n1,0\n", "line 2, column 'solo_kpps'"),
        ("mbtr,solo_kpps\n1,90\n2,80\n", "no column 'mtbr'"),
        ("mtbr,kpps\n1,90\n", "column solo_kpps is missing"),
    ],
)
def test_runs_that_cannot_be_fitted_say_why(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        fitted(tmp_path, text)
