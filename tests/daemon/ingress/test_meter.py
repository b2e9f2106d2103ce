import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit.daemon.ingress.meter import Meter
from nfvpermit_drivers.network.port_counters import SOFTWARE_PORT, PortCounters, Reading


def read(meter, at_s, packets, octets, missed=0, generation=(), took_s=0.0):
    counters = PortCounters(packets, octets, missed, generation, SOFTWARE_PORT)
    meter.add(Reading.between(counters, at_s, at_s + took_s))
    return meter.rate


def gigabit(meter, at_s, counted_until_s=None, took_s=0.0):
    """A reading of a port that has carried 1 Gbps in 1,000-byte frames since time 0."""
    seconds = at_s if counted_until_s is None else counted_until_s
    return read(meter, at_s, round(seconds * 125e3), round(seconds * 125e6), took_s=took_s)


def test_one_reading_gives_no_rate():
    rate = gigabit(Meter(0), 1000)
    assert (rate.gbps, rate.mpps) == (None, None)
    assert "second reading" in rate.problem


def test_line_rate_of_smallest_frames_is_ten_gigabits():
    meter = Meter(24)
    read(meter, 0, 0, 0)
    assert read(meter, 1, 14_880_952, 14_880_952 * 60)[:3] == pytest.approx((10, 14.880952, None))


def test_missed_packets_count_at_the_size_of_those_received():
    meter = Meter(0)
    read(meter, 0, 0, 0)
    assert read(meter, 1, 1000, 500_000, missed=3000)[:3] == pytest.approx((0.016, 0.004, None))
    starved = read(meter, 2, 1000, 500_000, missed=7000)
    assert starved[:3] == pytest.approx((0.016, 0.004, None))


def test_a_port_that_counts_no_bytes_is_taken_to_carry_smallest_frames():
    meter = Meter(24)
    read(meter, 0, 0, 0)
    assert read(meter, 1, 1_000_000, 0)[:3] == pytest.approx((0.672, 1, None))


@pytest.mark.parametrize(
    ("counters", "problem"),
    [
        ({"packets": 5, "octets": 5000}, "went back"),
        ({"packets": 4_400_000, "octets": 4_400_000_000 % 2**32}, "went back"),
        ({"packets": 10**8, "octets": 10**11, "generation": (2,)}, "was replaced"),
        ({"packets": 10**8, "octets": 2**63}, "jumped"),
    ],
    ids=["reset", "32-bit wrap", "another port", "garbage"],
)
def test_a_break_in_the_counters_costs_one_tick(counters, problem):
    meter = Meter(0)
    gigabit(meter, 33)
    gigabit(meter, 34)
    broken = read(meter, 35, **counters)
    assert broken.gbps is None
    assert problem in broken.problem
    later = counters | {"packets": counters["packets"] + 1, "octets": counters["octets"] + 125}
    assert read(meter, 36, **later).gbps == pytest.approx(1e-6)


def test_no_rate_spans_a_failure():
    meter = Meter(0)
    gigabit(meter, 0)
    meter.fail("gone")
    assert meter.rate[:3] == (None, None, "gone")
    assert gigabit(meter, 5).gbps is None


def test_a_late_tick_divides_by_the_time_that_passed():
    meter = Meter(0)
    assert [gigabit(meter, at).gbps for at in (0, 1, 11, 12)][1:] == pytest.approx([1, 1, 1])


def test_a_very_early_tick_keeps_the_rate_and_loses_no_packets():
    meter = Meter(0)
    gigabit(meter, 0)
    gigabit(meter, 1)
    assert gigabit(meter, 1.01, counted_until_s=1.2).gbps == pytest.approx(1)
    assert gigabit(meter, 2).gbps == pytest.approx(1)


@pytest.mark.parametrize("counted_s", [2, 12], ids=["after reading", "before reading"])
def test_being_stopped_in_the_middle_of_a_reading_distorts_nothing(counted_s):
    meter = Meter(0)
    gigabit(meter, 0)
    gigabit(meter, 1)
    rates = [gigabit(meter, 2, counted_s, took_s=10), gigabit(meter, 13), gigabit(meter, 14)]
    assert [rate.gbps for rate in rates] == pytest.approx([1, 1, 1])


def test_a_stop_shows_at_once_and_a_start_after_a_pause_is_not_diluted():
    meter = Meter(0)
    gigabit(meter, 0)
    gigabit(meter, 1)
    assert [gigabit(meter, at, counted_until_s=1).gbps for at in range(2, 60)] == [0] * 58
    assert gigabit(meter, 60, counted_until_s=2).gbps == pytest.approx(1)


@given(
    st.lists(
        st.tuples(st.floats(0, 5), st.floats(0, 2), st.floats(0, 1), st.booleans()), max_size=30
    )
)
def test_no_timing_or_reset_makes_steady_traffic_look_much_different(steps):
    meter, now_s, reset_s, resets = Meter(0), 0.0, 0.0, 0
    for pause_s, took_s, moment, is_reset in steps:
        now_s += pause_s
        if is_reset:
            reset_s, resets = now_s, resets + 1
        seconds = now_s + moment * took_s - reset_s
        rate = read(meter, now_s, int(seconds * 125e3), int(seconds * 125e6), 0, (resets,), took_s)
        now_s += took_s
        assert (rate.gbps is None) != (rate.problem is None)
        assert rate.gbps is None or 0.89 < rate.gbps < 1.11
