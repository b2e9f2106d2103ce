import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from nfvpermit.chains import CpuCurve
from nfvpermit.chains._curve import fit_curve
from nfvpermit.chains._shares import Demand, fair_shares, infer_demand

demands = st.lists(
    st.builds(
        Demand,
        st.builds(CpuCurve, base=st.floats(-0.05, 0.4), per_mbyte_s=st.floats(1e-4, 1)),
        st.just(0.0) | st.floats(1e-3, 1e3),
    ),
    min_size=1,
    max_size=12,
)


def test_arrivals_are_served_plus_queued_plus_dropped():
    curve = CpuCurve(base=0.1, per_mbyte_s=0.01)
    demand = infer_demand(curve, cpu_use=0.5, growth_bytes_s=2e6, dropped_bytes_s=8e6)
    assert (demand.arriving_mbyte_s, demand.share, demand.loss) == pytest.approx((50, 0.6, 0.16))


def test_an_idle_element_with_a_negative_base_serves_nothing():
    curve = CpuCurve(base=-0.022, per_mbyte_s=0.0013)
    assert infer_demand(curve, cpu_use=0, growth_bytes_s=0, dropped_bytes_s=0).share == 0


def test_the_closed_form_solves_equation_9():
    curves = [CpuCurve(base=-0.022, per_mbyte_s=0.0013), CpuCurve(base=0.00048, per_mbyte_s=0.0042)]
    pairs = list(zip(curves, [400, 220], strict=True))
    c = brentq(lambda c: sum(f.base + f.per_mbyte_s * v / (c + 1) for f, v in pairs) - 1, 0, 9)
    wanted = [f.base + f.per_mbyte_s * v / (c + 1) for f, v in pairs]
    assert fair_shares([Demand(*pair) for pair in pairs], 0.05) == pytest.approx(wanted)


@given(demands, st.floats(0.001, 0.5))
def test_shares_fill_the_core_keep_the_floor_and_serve_alike(demands, floor):
    shares, floor = fair_shares(demands, floor), min(floor, 1 / len(demands))
    assert sum(shares) == pytest.approx(1)
    assert min(shares) >= floor - 1e-12
    served = [
        demand.curve.rate_at(share) / demand.arriving_mbyte_s
        for demand, share in zip(demands, shares, strict=True)
        if share > floor + 1e-9 and demand.arriving_mbyte_s
    ]
    assert served == pytest.approx(served[:1] * len(served), rel=1e-6, abs=1e-6)


def test_the_fit_of_a_hand_worked_case():
    curve, r_squared = fit_curve([0, 1, 2], [0.1, 0.3, 0.2])
    assert (curve.base, curve.per_mbyte_s, r_squared) == pytest.approx((0.15, 0.05, 0.25))
    assert fit_curve([5, 5, 5], [0.1, 0.2, 0.3]) is None
    assert fit_curve([3, 2, 1], [0.1, 0.2, 0.3]) is None
