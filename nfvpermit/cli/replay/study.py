"""VNFs, their traffic and their pools: all that it takes to score a policy on a whole host."""

import math
import time
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from statistics import fmean
from typing import Any, TypeVar

from nfvpermit.allocation import Allocator, Demand, Pool, Profile, Score, replay
from nfvpermit.allocation.internal import NOTHING, Simulated, capacity_in
from nfvpermit.cli.replay.vnfs import Vnf

_STRETCH_ROWS = 100
_WARM_UP_ROWS = 10  # of each stretch of a sample, which begins with a jump in the rates
_DEMAND_TERMS = ("priority", "min_gbps", "sla_gbps")
_T = TypeVar("_T")


@dataclass(frozen=True, kw_only=True)
class Study:
    """Each L3 domain has a `pool` of its own. `fit` rounds a profile to what the host can set."""

    vnfs: Sequence[Vnf]
    rates: Sequence[Sequence[float]]
    pool: Pool
    options: Mapping[str, Any]  # of each Allocator
    foresight: bool = False
    fit: Callable[[Profile], Profile] | None = None
    is_sample: bool = False

    @property
    def rows(self) -> int:
        return len(self.rates[0])

    @property
    def scores_loss(self) -> bool:
        return self.vnfs[0].truth is not None

    @cached_property
    def domains(self) -> list[list[int]]:
        """For each L3 domain that has VNFs, their places in `vnfs`."""
        residents: dict[int, list[int]] = {}
        for index, vnf in enumerate(self.vnfs):
            for domain in vnf.domains or (0,):
                residents.setdefault(domain, []).append(index)
        return [residents[domain] for domain in sorted(residents)]

    @cached_property
    def demands(self) -> list[Demand]:
        """A VNF without a profile gets its true one as a placeholder, which no policy sees."""
        return [
            Demand(
                name=vnf.name,
                profile=self._fitted(vnf.profile or vnf.real_profile),
                rate_gbps=None,
                **{key: vnf.terms[key] for key in _DEMAND_TERMS if key in vnf.terms},
            )
            for vnf in self.vnfs
        ]

    def check_size(self, policy: str) -> None:
        """Raise InputError if the policy could not finish."""
        for here in self.domains:
            Allocator(policy, **self.options).check_size([self.demands[i] for i in here], self.pool)

    def score(self, policy: str, progress: Callable[[float], None] = lambda _: None) -> Score:
        """Replay every domain. `progress` is told the fraction that is done."""
        scores: list[Score] = []
        for here in self.domains:
            score = replay(
                Allocator(policy, **self.options),
                [self.demands[i] for i in here],
                [self.rates[i] for i in here],
                self.pool,
                foresight=self.foresight,
                timer=time.process_time,
                progress=lambda row: progress((len(scores) + row / self.rows) / len(self.domains)),
                simulated=[self._simulated(self.vnfs[i]) for i in here]
                if self.scores_loss
                else None,
            )
            scores.append(score)
        return scores[0] if len(scores) == 1 else self._merged(scores)

    def ansv(self, policy: str, ways: int) -> float:
        """The policy's ANSV with this many ways."""
        verdicts = replace(self, pool=replace(self.pool, ways=ways)).score(policy).guaranteed
        if self.is_sample:
            verdicts = [v for row, v in enumerate(verdicts) if row % _STRETCH_ROWS >= _WARM_UP_ROWS]
        return _ansv(verdicts)

    def sample(self, rows: int) -> "Study":
        """About so many rows, in stretches that range evenly from the quietest to the busiest."""
        if self.rows < rows + _STRETCH_ROWS:
            return self
        tops = [vnf.real_profile.top_gbps for vnf in self.vnfs]

        def load(start: int) -> float:
            parts = (series[start : start + _STRETCH_ROWS] for series in self.rates)
            return sum(_total(part) / top for part, top in zip(parts, tops, strict=True))

        starts = sorted(range(0, self.rows - _STRETCH_ROWS + 1, _STRETCH_ROWS), key=load)
        count = rows // _STRETCH_ROWS
        chosen = sorted(starts[int((n + 0.5) * len(starts) / count)] for n in range(count))
        rates = [
            array("d", (rate for start in chosen for rate in series[start : start + _STRETCH_ROWS]))
            for series in self.rates
        ]
        return replace(self, rates=rates, is_sample=True)

    def with_true_profiles(self) -> "Study":
        """The same study, with the policy given each VNF's true profile."""
        vnfs = [replace(vnf, profile=vnf.real_profile, truth=None) for vnf in self.vnfs]
        return replace(self, vnfs=vnfs)

    def _fitted(self, profile: Profile) -> Profile:
        return self.fit(profile) if self.fit else profile

    def _simulated(self, vnf: Vnf) -> Simulated:
        smallest = self._fitted(Profile.from_rows("smallest", [(1, (1, 1))])).rows[0][1]
        return Simulated(
            capacity=capacity_in(self._fitted(vnf.real_profile)),
            learn=vnf.learns,
            from_nothing=vnf.profile is None,
            max_loss=vnf.max_loss,
            loss_budget=vnf.loss_budget,
            smallest=smallest,
        )

    def _merged(self, scores: list[Score]) -> Score:
        """Join the domains' scores. As in `status`, a VNF in several gets its worst result."""
        places = [
            [(domain, here.index(vnf)) for domain, here in enumerate(self.domains) if vnf in here]
            for vnf in range(len(self.vnfs))
        ]

        def by_vnf(worst: Callable[[list[_T]], _T], *rows: Sequence[_T]) -> tuple[_T, ...]:
            return tuple(worst([rows[domain][at] for domain, at in own]) for own in places)

        merge = cache(by_vnf)  # a long trace has few distinct rows
        grants = [merge(_least, *row) for row in zip(*(s.grants for s in scores), strict=True)]
        verdicts = [merge(_all, *row) for row in zip(*(s.guaranteed for s in scores), strict=True)]
        merged = Score(
            ansv=_ansv(verdicts),
            ways_changed_per_tick=sum(score.ways_changed_per_tick for score in scores),
            way_utilisation=fmean(score.way_utilisation for score in scores),
            bandwidth_utilisation=fmean(score.bandwidth_utilisation for score in scores),
            ways_left=fmean(score.ways_left for score in scores),
            percent_left=fmean(score.percent_left for score in scores),
            decide_us=sum(score.decide_us or 0.0 for score in scores),
            grants=grants,
            guaranteed=verdicts,
        )
        if not self.scores_loss:
            return merged
        losses = list(by_vnf(max, *(score.loss_by_vnf or [] for score in scores)))
        offered = list(map(_total, self.rates))
        lost = sum(loss * traffic for loss, traffic in zip(losses, offered, strict=True))
        return replace(merged, loss_by_vnf=losses, loss_ratio=lost / (sum(offered) or 1))


def _least(grants: list[Any]) -> Any:
    return min(grants, key=lambda grant: grant or NOTHING)


def _all(verdicts: list[Any]) -> Any:
    return None if None in verdicts else all(verdicts)


def _total(rates: Sequence[float]) -> float:
    total = sum(rates)
    return sum(rate for rate in rates if rate > 0) if math.isnan(total) else total


def _ansv(verdicts: Iterable[tuple[bool | None, ...]]) -> float:
    counts = Counter(verdicts).items()
    known = sum(n * (len(row) - row.count(None)) for row, n in counts)
    return sum(n * row.count(True) for row, n in counts) / (known or 1)
