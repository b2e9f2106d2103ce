"""The VNF profiler: holds a VNF at one grant after another, and measures it at each."""

import math
import platform
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

from nfvpermit._common.errors import HostError
from nfvpermit.allocation import Grant, Profile
from nfvpermit.allocation.internal import GBPS_PER_MPPS, MAX_TABLE_RATE
from nfvpermit.host.trial import Trial
from nfvpermit.profiling.journal import Journal
from nfvpermit.profiling.measure import measure
from nfvpermit.profiling.surface import MAX_SHORTFALL
from nfvpermit.profiling.table_search import Table, find_table

MAX_SETTINGS = 2_000
_HIGH_NOISE = 0.04


@dataclass(frozen=True)
class TableExperiment:
    """How one VNF is to be measured."""

    name: str
    command: Sequence[str]
    by_packets: bool
    rates: Sequence[float]
    percent_step: int
    quota: int | None
    settle_s: float | None  # None: a second, or none on a mock
    timeout_s: float

    @property
    def unit(self) -> str:
        """What the measuring command prints."""
        return "Mpps" if self.by_packets else "Gbps"

    def identity(self, trial: Trial) -> dict[str, object]:
        """What must stay the same for earlier readings to count. The rates need not."""
        return {
            "kind": "table",
            "name": self.name,
            "command": self.command,
            "unit": self.unit,
            "host": "a mock" if trial.is_mock else platform.node(),
            "pool": [trial.pool.ways, trial.pool.percent],
            "bandwidth_gbyte_s": trial.capacity.reserved.bandwidth_gbyte_s,
        }


@dataclass(frozen=True)
class Measured:
    """A finished experiment. `closing` is the largest setting's throughput, read again last."""

    experiment: TableExperiment
    settings: list[Grant]
    table: Table
    closing: float

    @property
    def measurements(self) -> int:
        """How often the measuring command ran, in this run and those that it resumed."""
        return sum(map(self.table.surface.count, self.table.surface)) + 1

    @property
    def best(self) -> float:
        """The throughput at the largest setting."""
        return self.table.surface.mean(self.settings[-1])

    def profile(self) -> Profile:
        """The table as the daemon loads it, where even an unmanaged resource must be 1."""
        to_gbps = GBPS_PER_MPPS if self.experiment.by_packets else 1.0
        rows = (
            (rate * to_gbps, (choice.ways or 1, choice.percent or 1))
            for rate, choices in self.table.choices.items()
            for choice in choices
        )
        return Profile.from_rows(self.experiment.name, rows, by_packets=self.experiment.by_packets)

    def warnings(self) -> list[str]:
        """What an operator should know before trusting the table."""
        table, unit, top = self.table, self.experiment.unit, self.settings[-1]
        found = []
        if missed := [f"{rate:g}" for rate in self.experiment.rates if not table.choices[rate]]:
            found.append(f"no setting reached {', '.join(missed)} {unit}")
        if not table.complete:
            found.append("the quota ran out: each choice was measured, but smaller ones may exist")
        if table.surface.noise > _HIGH_NOISE:
            found.append(
                f"readings vary by {table.surface.noise:.0%}, so the choices err on the large "
                "side; measure for longer, or on a quieter host"
            )
        found += [
            f"{tuple(larger)} was slower than {tuple(smaller)}, which gets no credit for it; "
            "is the traffic generator sharing what the VNF leaves of this L3 domain?"
            for smaller, larger in table.contradictions
            if table.surface.plausible(larger) < table.surface.mean(smaller) * (1 - MAX_SHORTFALL)
        ][:1]
        if not math.isclose(
            self.closing, self.best, rel_tol=MAX_SHORTFALL + 3 * table.surface.noise
        ):
            found.append(
                f"{tuple(top)} gave {self.best:.4g} {unit} at the start and {self.closing:.4g} at "
                "the end: something else changed meanwhile, so measure again"
            )
        found += [
            f"this host does not manage {resource}, so {column} is 1 throughout and means nothing"
            for amount, resource, column in zip(
                top, ("cache", "bandwidth"), ("llc_ways", "mba_percent"), strict=True
            )
            if not amount
        ]
        return found


def measure_table(
    experiment: TableExperiment,
    trial: Trial,
    journal: Journal,
    report: Callable[[float, float], None],
) -> Measured:
    """Run the search on the host, taking from the journal what it already holds."""
    settings = _settings(trial, experiment.percent_step)
    default_settle_s = 0.0 if trial.is_mock else 1.0

    def take(grant: Grant, variables: dict[str, int]) -> float:
        trial.hold(grant)
        time.sleep(default_settle_s if experiment.settle_s is None else experiment.settle_s)
        reading = measure(experiment.command, variables, timeout_s=experiment.timeout_s)
        if reading > MAX_TABLE_RATE or (reading == 0 and grant == settings[-1]):
            raise HostError(
                f"the measuring command printed {reading:g} at {grant.ways} ways and "
                f"{grant.percent}% bandwidth; check that traffic flows, and that the number is "
                f"in {experiment.unit}"
            )
        return reading

    def throughput(grant: Grant) -> float:
        variables = {"llc_ways": grant.ways, "mba_percent": grant.percent}
        return journal.value(variables, lambda: take(grant, variables))

    table = find_table(
        settings, throughput, rates=experiment.rates, quota=experiment.quota, report=report
    )
    return Measured(experiment, settings, table, closing=throughput(settings[-1]))


def _settings(trial: Trial, percent_step: int) -> list[Grant]:
    """The grid, ascending, rounded as the daemon rounds a table's rows on this host."""
    pool = trial.pool
    wanted = product(
        range(1, max(pool.ways, 1) + 1),
        [*range(percent_step, pool.percent, percent_step), pool.percent],
    )
    fitted = trial.capacity.fit(Profile.from_rows("grid", ((1, pair) for pair in wanted)))
    whole = Grant(pool.ways, pool.percent)
    settings = [grant for _, grant in fitted.rows if whole.covers(grant) and any(grant)]
    if not settings:
        raise HostError(
            f"this host leaves VNFs {pool.ways} ways and {pool.percent}%, too little for any "
            "grant; see nfvpermit check, and the config's [pool]"
        )
    if len(settings) > MAX_SETTINGS:
        raise HostError(
            f"{len(settings):,} settings are past the limit of {MAX_SETTINGS:,}; "
            "raise --percent-step"
        )
    return settings
