"""The meter against model NICs, whose true rate and loss are known."""

import math
import random
from dataclasses import dataclass

import pytest

from nfvpermit.daemon.ingress.meter import Meter
from nfvpermit.daemon.ingress.refresh import LOOK_EVERY_S
from nfvpermit_drivers.network.links import hardware_traits
from nfvpermit_drivers.network.port_counters import SOFTWARE_PORT, PortCounters, PortTraits, Reading

UNKNOWN_NIC = PortTraits()


@dataclass
class Nic:
    """`traffic` lists (from this second, Gbps, share lost, frame bytes)."""

    traffic: list
    refresh_s: float = 0
    missed_refresh_s: float | None = None
    phase_s: float = 0.3
    bytes_include_missed: bool = False
    missed_in_dropped: bool = False
    traits: PortTraits = UNKNOWN_NIC
    readings: int = 0

    def read(self, at_s):
        self.readings += 1
        packets, octets, missed, missed_octets = self._totals(at_s, self.refresh_s)
        if self.missed_refresh_s:
            missed = self._totals(at_s, self.missed_refresh_s)[2]
        octets += missed_octets if self.bytes_include_missed else 0
        missed, dropped = (0, missed) if self.missed_in_dropped else (missed, 0)
        return Reading(PortCounters(packets, octets, missed, (), self.traits, dropped), at_s)

    def _totals(self, at_s, refresh_s):
        if refresh_s:
            at_s = (at_s - self.phase_s) // refresh_s * refresh_s + self.phase_s
        totals = [0, 0, 0, 0]
        ends = [start for start, *_ in self.traffic[1:]] + [math.inf]
        for (start, gbps, loss, frame), end in zip(self.traffic, ends, strict=True):
            octets = gbps * 125e6 * max(min(at_s, end) - start, 0)
            for offset, share in ((0, 1 - loss), (2, loss)):
                totals[offset] += octets * share / frame
                totals[offset + 1] += octets * share
        return [round(total) for total in totals]


def steady(gbps, loss=0.0, frame=1000):
    return [(-10, gbps, loss, frame)]


def run(nic, seconds, *, tick_s=1.0, looks=True, **overrides):
    """The rate of each tick by its time, with readings between ticks as the sampler takes them."""
    meter, rates, late = Meter(0, overrides), {}, random.Random(1)
    for tick in range(round(seconds / tick_s) + 1):
        now_s = tick * tick_s + late.uniform(0, 0.001)
        meter.add(nic.read(now_s))
        rates[tick * tick_s] = meter.rate
        while looks and (now_s := max(meter.look_at_s, now_s + LOOK_EVERY_S)) < (tick + 1) * tick_s:
            meter.look(nic.read(now_s))
    return rates


def during(rates, start_s, end_s=math.inf, field="gbps"):
    found = [getattr(rate, field) for at_s, rate in rates.items() if start_s <= at_s <= end_s]
    assert found
    return found


def all_near(values, wanted, **tolerance):
    return values == pytest.approx([wanted] * len(values), **tolerance)


@pytest.mark.parametrize("tick_s", [0.05, 0.25, 1, 2])
@pytest.mark.parametrize("refresh_s", [0.4, 0.8, 0.977, 1, 1.024, 1.25, 1.5, 2, 2.5])
def test_counters_that_refresh_give_a_steady_rate_from_the_start(tick_s, refresh_s):
    for phase_s in (0.01, 0.3, 0.99):
        rates = run(Nic(steady(6.4, 0.25), refresh_s, phase_s=phase_s), 30, tick_s=tick_s)
        known = [rate for rate in rates.values() if rate.gbps is not None]
        assert all_near([rate.gbps for rate in known], 6.4, rel=0.07)
        assert all_near([rate.loss_ratio for rate in known], 0.25, abs=0.001)
        assert all_near(during(rates, 2 * refresh_s + 2 * tick_s + 1), 6.4, rel=0.04)


@pytest.mark.parametrize("refresh_s", [1.024, 1.1, 1.25, 1.5, 2, 2.5])
def test_ticks_alone_find_the_period_too(refresh_s):
    rates = run(Nic(steady(6.4), refresh_s), 90, looks=False)
    assert 0 not in during(rates, 0)
    assert all_near(during(rates, 15), 6.4, rel=0.06)


def test_slow_answers_do_not_make_the_meter_forget_the_period():
    nic = Nic(steady(6.4), refresh_s=1.25)
    sharp = nic.read
    nic.read = lambda at_s: sharp(at_s)._replace(timing_error_s=0.004 * (nic.readings % 5 == 0))
    assert all_near(during(run(nic, 20, tick_s=0.02), 4), 6.4, rel=0.03)


def test_a_longer_period_can_be_given():
    nic = Nic(steady(6.4), refresh_s=10)
    assert 0 in during(run(nic, 60), 25)
    assert all_near(during(run(nic, 60, refresh_s=10), 25), 6.4, rel=0.02)


def test_a_refreshing_counter_shows_a_rise_a_stop_and_a_new_start():
    traffic = [*steady(2), (10, 8, 0, 1000), (20, 0, 0, 1000), (40, 5, 0, 1000)]
    rates = run(Nic(traffic, refresh_s=1.25), 60)
    assert all_near(during(rates, 13, 20), 8, rel=0.03)
    assert all_near(during(rates, 24, 40), 0)
    assert max(during(rates, 40)) < 5.2
    assert all_near(during(rates, 43), 5, rel=0.03)


def test_a_span_begins_no_later_than_the_traffic_that_it_counts():
    rates = run(Nic([*steady(2), (20, 2, 0.5, 1000)], refresh_s=2), 40)
    fresh = [rate for rate in rates.values() if rate.began_s and rate.began_s >= 20]
    assert all_near([rate.loss_ratio for rate in fresh], 0.5)
    assert len({rate.began_s for rate in fresh}) == 9  # one for each refresh, not for each tick


ON_AND_OFF = [(second, 8 * (second % 2 == 0), 0, 1000) for second in range(20)]


@pytest.mark.parametrize(
    ("nic", "options"),
    [
        (Nic(ON_AND_OFF, traits=SOFTWARE_PORT), {"looks": False}),
        (Nic(ON_AND_OFF), {}),
        (Nic(ON_AND_OFF, refresh_s=2, phase_s=0.5), {"refresh_s": 0}),
    ],
    ids=["by kind", "by looking between ticks", "by the key"],
)
def test_traffic_that_goes_on_and_off_is_not_averaged(nic, options):
    assert during(run(nic, 20, **options), 3) == pytest.approx([8, 0] * 9, abs=0.05)


def test_a_heartbeat_is_not_taken_for_the_period_of_a_live_counter():
    beats = [row for s in range(0, 20, 2) for row in ((s, 0.008, 0, 1000), (s + 0.001, 0, 0, 1000))]
    rates = run(Nic([*beats, (20, 5, 0, 1000)]), 30)
    assert all_near(during(rates, 22), 5, rel=0.01)


@pytest.mark.parametrize(
    ("nic", "most"),
    [(Nic(steady(5)), 5), (Nic(steady(0)), 125), (Nic(steady(5), refresh_s=2), 400)],
    ids=["live", "idle", "refreshing"],
)
def test_few_readings_are_taken_between_ticks(nic, most):
    ticks = len(run(nic, 100))
    assert nic.readings - ticks <= most


def test_missed_packets_that_refresh_beside_live_ones_give_a_steady_loss():
    traffic = [*steady(4), (5, 4, 0.3, 1000), (30, 4, 0, 1000)]
    rates = run(Nic(traffic, missed_refresh_s=2), 40)
    assert all_near(during(rates, 13, 30, "loss_ratio"), 0.3, abs=0.01)
    assert all_near(during(rates, 13, 30), 4, rel=0.02)
    assert all_near(during(rates, 35, field="loss_ratio"), 0)
    assert rates[40].lost_packets == 25 * 500_000 * 0.3


@pytest.mark.parametrize("included", [True, False])
@pytest.mark.parametrize("refresh_s", [0, 1.25])
@pytest.mark.parametrize("frame", [60, 500, 1500, 8000])
@pytest.mark.parametrize("loss", [0.1, 0.5, 0.95])
def test_missed_bytes_count_once_whatever_the_driver_does(included, refresh_s, frame, loss):
    traffic = [*steady(3.2, 0, frame), (9.5, 3.2, loss, frame)]
    rates = run(Nic(traffic, refresh_s, bytes_include_missed=included), 15)
    assert all_near(during(rates, 4), 3.2, rel=0.03)
    assert all_near(during(rates, 13, field="loss_ratio"), loss, abs=0.001)


@pytest.mark.parametrize("included", [True, False])
@pytest.mark.parametrize(
    "traffic",
    [
        steady(3.2, 0.5, 976),
        [(-100, 3.2, 0, 200), (-5, 3.2, 0.5, 200)],
        [*steady(3.2, 0, 200), *((s, 3.2, s / 100, 200) for s in range(30))],
    ],
    ids=["frames too large to be true", "loss began before us", "loss rises slowly"],
)
def test_missed_bytes_count_once_without_a_clean_start_of_loss(traffic, included):
    assert all_near(during(run(Nic(traffic, bytes_include_missed=included), 30), 1), 3.2, rel=0.04)


def test_frames_that_grow_as_loss_begins_do_not_overturn_what_was_seen():
    traffic = [*steady(3, 0, 500), (3, 3, 0.6, 500), (5, 3, 0, 500), (8, 3, 0.5, 1000)]
    assert all_near(during(run(Nic(traffic), 12), 1), 3, rel=0.01)


def test_the_key_settles_what_the_totals_cannot():
    nic = Nic(steady(3.2, 0.5, 200), bytes_include_missed=True)
    assert run(nic, 3)[3].gbps == pytest.approx(6.4, rel=0.01)
    assert run(nic, 3, bytes_include_missed=True)[3].gbps == pytest.approx(3.2, rel=0.01)


def dropping(driver, loss, gbps=4, refresh_s=0):
    traits = hardware_traits("eth0", driver, 1500)[0]
    return Nic(steady(gbps, loss), refresh_s, missed_in_dropped=True, traits=traits)


@pytest.mark.parametrize(
    ("nic", "keys", "loss"),
    [
        (dropping("iavf", 0.3, refresh_s=2), {}, 0.3),
        (dropping("other", 0.3), {"dropped_is_missed": True}, 0.3),
        (dropping("other", 0.8), {}, 0.8),
    ],
    ids=["an Intel VF", "by the key", "more drops than packets"],
)
def test_a_full_ring_in_rx_dropped_is_loss(nic, keys, loss):
    rate = run(nic, 10, **keys)[10]
    assert (rate.gbps, rate.loss_ratio) == pytest.approx((4, loss), rel=0.02)
    assert rate.warning is None


def test_rx_dropped_of_an_unknown_driver_makes_loss_unknown_until_the_key_is_set():
    rate = run(dropping("other", 0.25), 3)[3]
    assert (rate.gbps, rate.loss_ratio) == (pytest.approx(3, rel=0.01), None)
    assert "set rx_dropped" in rate.warning
    settled = run(dropping("other", 0.25), 3, dropped_is_missed=False)[3]
    assert (settled.loss_ratio, settled.warning) == (0, None)


def test_a_few_stray_frames_are_not_loss():
    assert run(dropping("iavf", 0.5, gbps=4 * 8e-6), 10)[10].loss_ratio == 0


def test_a_nic_whose_counters_never_move_is_unknown_and_one_that_has_stopped_is_idle():
    traffic = [(-10, 1, 0, 1000), (-5, 0, 0, 1000), (10, 1, 0, 1000), (12, 0, 0, 1000)]
    rates = run(Nic(traffic, traits=hardware_traits("ens1f0", "mlx5_core", 1500)[0]), 20)
    assert set(during(rates, 0, 9)) == {None}
    assert "'ens1f0' have not moved; if DPDK drives this port" in rates[9].problem
    assert rates[20].gbps == 0


def test_lost_packets_never_fall():
    meter, totals = Meter(0), []
    for second, missed in enumerate([50, 60, 3, 10]):
        meter.add(Reading(PortCounters(0, 0, missed, (), SOFTWARE_PORT), second))
        totals.append(meter.rate.lost_packets)
    assert totals == [None, 10, None, 17]
