"""When a chain's batches arrive: evenly, at random, in bursts or as recorded."""

from collections.abc import Iterator
from itertools import islice
from math import log
from random import Random
from typing import NamedTuple

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.simulation._model import MAX_REQUESTS, Chain

_INTERVALS_IN_A_BURST = 10


class Traffic(NamedTuple):
    """How many batches a chain gets, how far apart, and for how long. The first two are means."""

    batches: int
    interval_s: float
    span_s: float


def is_random(chain: Chain) -> bool:
    """Whether the seed changes this chain's arrivals."""
    return chain.arrivals in ("poisson", "bursty")


def traffic_mistakes(chain: Chain) -> Iterator[tuple[str, str]]:
    """Each field of a chain that does not suit its arrivals, and why."""
    if chain.arrivals == "recorded":
        if not chain.arrival_times_s:
            yield "arrival_times_s", "missing; recorded arrivals need one time or more"
        elif not _recorded(chain):
            yield "duration_s", "ends before the first recorded arrival; raise it, or leave it out"
        return
    if chain.arrival_times_s:
        message = f"times are given, but arrivals is {quoted(chain.arrivals)}"
        yield "arrivals", f"{message}; set it to 'recorded'"
        return
    for field in ("interval_s", "duration_s"):
        if getattr(chain, field) is None:
            yield field, "missing; give a number"
    bursts = chain.arrivals == "bursty" and chain.burst_s
    if bursts and bursts * chain.burst_factor < (chain.interval_s or 0):
        yield "burst_s", "a burst this short holds less than one arrival; lengthen it"


def traffic_of(chain: Chain) -> Traffic:
    """The traffic of a chain that has no mistakes. It always has one batch or more."""
    if chain.arrivals == "recorded":
        times = _recorded(chain)
        mean_gap_s = times[-1] / max(len(times) - 1, 1)
        span_s = min(chain.duration_s or times[-1] + mean_gap_s, times[-1] + mean_gap_s)
        return Traffic(len(times), max(span_s / len(times), 1e-9), max(span_s, 1e-9))
    assert chain.interval_s
    assert chain.duration_s
    batches = max(int(chain.duration_s / chain.interval_s * (1 + 1e-12)), 1)
    span_s = chain.duration_s if is_random(chain) else batches * chain.interval_s
    return Traffic(batches, chain.interval_s, span_s)


def arrival_times(name: str, chain: Chain, traffic: Traffic, seed: int) -> list[float]:
    """The time of each batch, in order.

    Each chain draws from a generator of its own, so a change elsewhere in the scenario leaves its
    arrivals as they were, and two scenarios are compared on the same traffic.
    """
    if chain.arrivals == "even":
        return [number * traffic.interval_s for number in range(traffic.batches)]
    if chain.arrivals == "recorded":
        return _recorded(chain)
    rng = Random(f"{seed} {name}".encode(errors="replace"))
    if chain.arrivals == "poisson":
        times = list(_poisson(rng, 0.0, traffic.span_s, traffic.interval_s))
    else:
        most = 2 * MAX_REQUESTS // chain.batch
        times = list(islice(_bursts(rng, chain, traffic), most + 1))
        if len(times) > most:
            raise InputError(
                f"chain {quoted(name)}: with seed {seed} the bursts hold more than twice the limit "
                f"of {MAX_REQUESTS:,} requests; lower burst_factor or burst_s"
            )
    return times or [rng.random() * traffic.span_s]


def dispersion(chain: Chain, traffic: Traffic) -> float:
    """The variance of a long stretch's count of batches over its mean. Poisson's is 1."""
    if chain.arrivals != "bursty":
        return 1.0
    factor = chain.burst_factor
    return 1 + 2 * (factor - 1) ** 2 / factor * _burst_s(chain, traffic) / traffic.interval_s


def _burst_s(chain: Chain, traffic: Traffic) -> float:
    return chain.burst_s or _INTERVALS_IN_A_BURST * traffic.interval_s


def _recorded(chain: Chain) -> list[float]:
    end_s = chain.duration_s
    return sorted([time for time in chain.arrival_times_s if end_s is None or time < end_s])


def _exponential(rng: Random, mean: float) -> float:
    """Of a generator's methods, only `random` is promised to be the same in every Python."""
    return -mean * log(1 - rng.random())


def _poisson(rng: Random, start_s: float, end_s: float, interval_s: float) -> Iterator[float]:
    time = start_s
    while (time := time + _exponential(rng, interval_s)) < end_s:
        yield time


def _bursts(rng: Random, chain: Chain, traffic: Traffic) -> Iterator[float]:
    """An interrupted Poisson process: bursts and pauses alternate, each of exponential length."""
    factor = chain.burst_factor
    burst_s = _burst_s(chain, traffic)
    pause_s = burst_s * (factor - 1)
    start_s = 0.0 if rng.random() * factor < 1 else _exponential(rng, pause_s)
    while start_s < traffic.span_s:
        end_s = min(start_s + _exponential(rng, burst_s), traffic.span_s)
        yield from _poisson(rng, start_s, end_s, traffic.interval_s / factor)
        start_s = end_s + _exponential(rng, pause_s)
