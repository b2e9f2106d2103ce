"""The acceptance check: a cache-bound victim alone, beside a noisy neighbour, and isolated."""

import math
import sys
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from nfvpermit._common.errors import HostError
from nfvpermit.allocation import Grant
from nfvpermit.host.trial import Resource, Trial
from nfvpermit.profiling import workloads
from nfvpermit.profiling.measure import DEFAULT_TIMEOUT_S, Process, background, measure
from nfvpermit_drivers.cpu_lists import format_cpu_list, parse_cpu_list
from nfvpermit_drivers.file_access import RealFiles, read_optional
from nfvpermit_drivers.topology import CPU_FOLDER, l3_domains

MAX_NEIGHBOURS = 6
MAX_CACHE_MBYTE = 2048
_WAYS_SHARE = 2 / 3
_FILL = 0.6  # of the victim's ways: pages land on cache sets unevenly, so more would spill
_FLOOD = 3  # times the cache
_WORKLOADS = (sys.executable, "-I", "-S", workloads.__file__)
# The NFVPermit paper's scenarios 3 and 4, and the resource that each partitions.
_ONE_RESOURCE: dict[str, Resource] = {"cache_only": "cache", "bandwidth_only": "bandwidth"}

Rates = dict[str, float]  # the victim's, in one round, by condition


@dataclass(frozen=True)
class Pinning:
    """Where the victim and the neighbours run."""

    victim: int
    neighbours: tuple[int, ...]


@dataclass(frozen=True)
class Plan:
    """One host's check."""

    pinning: Pinning
    grant: Grant
    victim_bytes: int
    neighbour_bytes: int  # each
    conditions: tuple[str, ...]


def choose_cpus(allowed: Collection[int], root: Path = Path("/")) -> Pinning:
    """Different physical cores of one L3 domain: a sibling thread would share what CAT cannot."""
    cores = max(
        (_one_per_core(cpus.intersection(allowed), root) for cpus in l3_domains(root).values()),
        key=len,
    )
    if len(cores) < 2:
        raise HostError(
            f"CPUs {format_cpu_list(allowed)} hold no two online physical cores that share an "
            "L3 cache; name some with --cpus (see lscpu -e)"
        )
    # The first core tends to get the host's housekeeping, so it is the last to be used.
    victim, *others = [*cores[1:], cores[0]]
    return Pinning(victim, tuple(others[:MAX_NEIGHBOURS]))


def make_plan(
    trial: Trial, pinning: Pinning, cache_bytes: int, *, each_resource: bool = False
) -> Plan:
    """Size the victim to fit its ways, and the neighbours to flood the whole cache."""
    cache, pool = trial.capabilities.cache, trial.pool
    if cache is None or pool.ways < cache.min_ways:
        raise HostError(
            "this host has no cache ways to give, so no isolation to check; see nfvpermit check"
        )
    if each_resource and not pool.percent:
        raise HostError(
            "memory bandwidth is not managed on this host, so isolation is by cache alone; "
            "leave out --each-resource, or see nfvpermit check"
        )
    ways = min(max(math.ceil(cache.ways * _WAYS_SHARE), cache.min_ways), pool.ways)
    return Plan(
        pinning,
        Grant(ways, pool.percent),
        victim_bytes=int(cache_bytes * ways / cache.ways * _FILL),
        neighbour_bytes=cache_bytes * _FLOOD // len(pinning.neighbours),
        conditions=("alone", "noisy", *(_ONE_RESOURCE if each_resource else ()), "isolated"),
    )


def run_rounds(
    plan: Plan, trial: Trial, count: int, seconds: float, report: Callable[[float, float], None]
) -> list[Rates]:
    """Measure the conditions in turn. The order rotates, so that drift favours none."""
    conditions = plan.conditions
    rounds = []
    for index in range(count):
        rates = {}
        for step in range(len(conditions)):
            condition = conditions[(index + step) % len(conditions)]
            report(index * len(conditions) + step, count * len(conditions))
            if condition in _ONE_RESOURCE:
                trial.hold_only(_ONE_RESOURCE[condition], plan.grant)
            else:
                trial.hold(plan.grant if condition == "isolated" else None)
            rates[condition] = _victim_rate(plan, seconds, disturbed=condition != "alone")
        rounds.append({condition: rates[condition] for condition in conditions})
    return rounds


def _victim_rate(plan: Plan, seconds: float, *, disturbed: bool) -> float:
    flood = [*_WORKLOADS, "neighbour", str(plan.neighbour_bytes)]
    with ExitStack() as running:
        neighbours: list[Process] = [
            running.enter_context(background(flood, {}, role="the neighbour", cpus={cpu}))
            for cpu in (plan.pinning.neighbours if disturbed else ())
        ]
        for neighbour in neighbours:
            neighbour.wait_until(neighbour.last_line)
        rate = measure(
            [*_WORKLOADS, "victim", str(plan.victim_bytes), str(seconds)],
            {},
            timeout_s=DEFAULT_TIMEOUT_S + 10 * seconds,
            cpus={plan.pinning.victim},
        )
        for neighbour in neighbours:
            neighbour.check_running()
    return rate


def _one_per_core(cpus: Collection[int], root: Path) -> list[int]:
    files = RealFiles(root)
    cores: dict[frozenset[int], int] = {}
    for cpu in sorted(cpus):
        siblings = read_optional(files, f"{CPU_FOLDER}/cpu{cpu}/topology/thread_siblings_list")
        cores.setdefault(parse_cpu_list(siblings or str(cpu)), cpu)
    return list(cores.values())
