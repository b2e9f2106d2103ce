"""Learns what one VNF needs from its own drops. It reads no clock and no file.

A VNF's capacity is an unknown function of its grant, and more ways or bandwidth never lower it.
Each tick gives one bound on that function: without loss, the capacity is at least the offered
rate; with loss, it is what was delivered. `_evidence.py` keeps those bounds, and `_surface.py`
turns them into two profiles. The safe profile has what the evidence supports. The hopeful one also
assumes that a slightly smaller grant serves as much, and that a larger one serves more.

The policy divides the pool by the hopeful profile. Whatever no other VNF needs then raises the
grant to the safe one. So a smaller grant is tried only when another VNF needs the difference, and
every policy works unchanged. Trials stop while they have lost more than the loss budget.

Where nothing is known to serve the rate, the learner asks for a larger grant, in steps that
double. If the largest that it can get serves no more than a small one, the loss has another cause,
and the profiles end at the small one.

Observations can mislead. New ways are cold for two ticks, so loss in those measures nothing. Nor
does a tick in which the VNF is down. A tick far below what was served before is ignored unless it
recurs; then the VNF has changed, and learning starts again. A limit that nothing has confirmed
for a while is doubted, and tried again.
"""

from collections import deque
from dataclasses import replace
from functools import lru_cache
from math import inf
from typing import NamedTuple

from nfvpermit.allocation._background_loss import BackgroundLoss
from nfvpermit.allocation._evidence import SMALLEST_FRAME, Evidence
from nfvpermit.allocation._grant import Grant, Pool
from nfvpermit.allocation._plan import Advice, Demand
from nfvpermit.allocation._profiles import Profile
from nfvpermit.allocation._reasons import evidence_in_words
from nfvpermit.allocation._surface import ALIKE, SLACK, Grid, Surface, surface_of

DEFAULT_MAX_LOSS = 0.001
DEFAULT_LOSS_BUDGET = 0.001
BUDGET_TICKS = 1000  # trials may spend this many ticks' budget in advance
LOSS_OF_A_LATE_TICK = 0.05  # what a missed latency target counts as
_COLD_TICKS = 2
_LEAST_SURPRISE = 0.15
# Each surprise counts 1, and each tick without loss fades the count: two close together decide.
_SURPRISES_TO_BELIEVE, _SURPRISE_FADES = 1.5, 0.7
_FIRST_PATIENCE, _MOST_PATIENCE = 60, 4000  # ticks until unconfirmed limits are doubted
_TICKS_TO_LIFT_A_LIMIT = 8
_TICKS_BETWEEN_UPDATES = 10  # of the profiles, while they are not plainly wrong
_ANY_RATE = 1e9
_SAME_SIZE = 1.05
_OUTAGE_PART = 0.01  # a VNF is down below this part of its traffic, and of what it has served
_OUTAGE = "it delivers nothing, so check that it is running"


class Observation(NamedTuple):
    """One interval. `frame_bytes` is the mean on the wire, where the source counts packets.

    `loss_ratio` is None if it is not known, or cannot be put down to one grant.
    """

    gbps: float
    loss_ratio: float | None
    frame_bytes: float | None = None


class Setting(NamedTuple):
    """What the learner must know of the VNF's terms and its host."""

    grid: Grid
    table: Profile | None = None
    max_loss: float = DEFAULT_MAX_LOSS
    loss_budget: float = DEFAULT_LOSS_BUDGET


class Learner:
    """Call `observe` and then `advise`, once a tick. `has_other_cause` is its latest verdict."""

    def __init__(self, name: str, setting: Setting, evidence: Evidence | None = None) -> None:
        self.evidence = evidence or Evidence()
        self.has_other_cause = False
        self.changes = 0  # how often the evidence has changed
        self._name = name
        self._setting = setting
        self._surface: Surface | None = None
        self._frame_bytes = SMALLEST_FRAME
        self._built = (-1, 0, False, False)  # changes, tick, may try, in doubt
        self._is_wrong = True  # the profiles must be built again at once
        self._is_spared_trials = False
        self._is_down = False
        self._grants: deque[Grant | None] = deque(maxlen=_COLD_TICKS + 1)
        self._background = BackgroundLoss()
        self._surprise = 0.0  # a fading count of ticks far below the known capacity
        self._ticks_over_limit = 0
        self._confirmed_at, self._patience = self.evidence.tick, _FIRST_PATIENCE
        self._trial_loss = self._usual_gbps = self._planned_gbps = 0.0
        self._served: dict[Grant, float] = {}  # `evidence.served`, until the evidence changes
        self._words: dict[tuple[int, bool], str] = {}  # by level, and whether on a plateau

    def configure(self, setting: Setting) -> None:
        """Go on with other terms, another table or another pool."""
        if setting != self._setting:
            self._setting, self._is_wrong = setting, True

    def observe(self, grant: Grant | None, seen: Observation | None) -> None:
        """Take in the interval that just ended. `seen` is None if its traffic is not known."""
        self._grants.append(grant)
        if seen is None or seen.gbps <= 0:
            self._is_down = False
            return
        size = seen.frame_bytes or self._frame_bytes
        if not 1 / _SAME_SIZE < size / self._frame_bytes < _SAME_SIZE:
            self._frame_bytes, self._is_wrong = size, True
            self._planned_gbps = 0.0
            self._served.clear()
            self._update()
        if grant is None or seen.loss_ratio is None:
            self._is_down &= grant is not None
            return
        self._is_down = seen.loss_ratio >= 1 - _OUTAGE_PART and (
            seen.gbps * (1 - seen.loss_ratio) < _OUTAGE_PART * self.evidence.served(grant, size)
        )
        if self._is_down:
            self._surprise = 0.0  # the tick in which it went down showed no capacity either
            return
        self.evidence.tick += 1
        background = self._background.ratio
        loss = self._background.curable_part(seen.gbps, seen.loss_ratio, self._setting.max_loss)
        if self._background.ratio > background:  # so the loss so far measured no capacity
            self.evidence.forget_limits()
            self._changed(is_wrong=True)
        elif self._background.ratio < background:
            self._is_wrong = True
        self._charge_budget(grant, seen.gbps, loss)
        ways = [each.ways if each else 0 for each in self._grants]
        if loss and min(ways) >= grant.ways:
            self._learn_capacity(grant, seen.gbps, loss)
        else:
            # Lines that were cached in ways just given up may still have served.
            largest = Grant(max(ways[-2:]), grant.percent)
            self._learn_served(largest, seen.gbps * (1 - loss), loss)

    def advise(
        self, demand: Demand, share: Grant, reach: Grant, *, outranks_all: bool = False
    ) -> Demand:
        """The demand with its learnt profiles.

        It starts with `share` of the pool, and `reach` is all that no other VNF needs. One that
        `outranks_all` the others risks no packets for their sake.
        """
        rate = min(demand.rate_gbps or 0.0, demand.sla_gbps or inf)
        self._planned_gbps = rate
        self._is_spared_trials = outranks_all and not self.has_other_cause
        self._update()
        surface, grid = self._surface, self._setting.grid
        if surface is None:
            start = grid.within(share, share)
            profile = _starting_profile(self._name, start, grid.above(0, 0))
            return replace(demand, profile=profile, advice=Advice(None, start, "no evidence yet"))
        ladder = surface.safe.ladder
        level = ladder.level_for(rate)
        wanted = self._larger_grant(surface, rate, reach) if level > ladder.top else None
        is_capped = level > ladder.top and wanted is None and surface.plateau is not None
        self.has_other_cause = is_capped or self._background.ratio > 0 or self._is_down
        if (words := self._words.get(key := (level, is_capped))) is None:
            plateau = surface.plateau if is_capped else None
            words = self._words[key] = evidence_in_words(
                self.evidence, rate, self._frame_bytes, plateau, self._background.ratio
            )
        # Where more does not help, best effort too is better off with what is freed.
        safe = surface.hopeful if is_capped else surface.safe
        advice = Advice(safe, wanted, _OUTAGE if self._is_down else words)
        # For a rate that nothing has served yet, hope would reserve the whole pool.
        reserve = demand.min_gbps and min(demand.min_gbps, ladder.rates[-1])
        return replace(demand, profile=surface.hopeful, min_gbps=reserve, advice=advice)

    def _charge_budget(self, grant: Grant, gbps: float, loss: float) -> None:
        """Count against the budget what a grant lost that was only assumed to serve."""
        self._usual_gbps += (
            (gbps - self._usual_gbps) / min(self.evidence.tick, BUDGET_TICKS)
            if self._usual_gbps
            else gbps
        )
        self._trial_loss = max(self._trial_loss - self._setting.loss_budget * gbps, 0.0)
        if loss and (surface := self._surface):
            promised = min(
                self._planned_gbps, surface.proven.top_gbps, _rate_of(surface.hopeful, grant)
            )
            if promised > _rate_of(surface.proven, grant):
                self._trial_loss += max(min(promised, gbps) - gbps * (1 - loss), 0.0)

    def _learn_capacity(self, grant: Grant, offered: float, loss: float) -> None:
        evidence, size, delivered = self.evidence, self._frame_bytes, offered * (1 - loss)
        believed = _rate_of(self._surface.proven, grant) if self._surface else 0.0
        limit = max(evidence.limit(grant, size), believed)
        if delivered < believed * self._within_noise():
            self._surprise += 1
            if self._surprise < _SURPRISES_TO_BELIEVE:
                return
            if delivered < evidence.served(grant, size) * self._within_noise():
                evidence.forget_all()
            self._surprise, self._patience = 0.0, _FIRST_PATIENCE
        elif delivered * self._within_noise() > limit:
            self._note_over_limit(grant, delivered, limit)
            return
        elif self._is_in_doubt():
            self._patience = min(2 * self._patience, _MOST_PATIENCE)
        self._confirmed_at, self._ticks_over_limit = evidence.tick, 0
        is_new = evidence.add_capacity(grant, size, offered, loss).lossy_ticks <= 2
        hoped = _rate_of(self._surface.hopeful, grant) if self._surface else inf
        self._changed(is_wrong=is_new or offered <= hoped)

    def _learn_served(self, grant: Grant, gbps: float, loss: float) -> None:
        surface = self._surface
        self._surprise *= 1.0 if loss else _SURPRISE_FADES
        if grant not in self._served:
            self._served[grant] = self.evidence.served(grant, self._frame_bytes) * SLACK
        if surface and gbps <= min(self._served[grant], _rate_of(surface.proven, grant)):
            return
        if not loss and gbps > (limit := self.evidence.limit(grant, self._frame_bytes)):
            self._note_over_limit(grant, gbps, limit)
        self.evidence.add_served(grant, self._frame_bytes, gbps, loss)
        self._changed(is_wrong=not surface or gbps > _rate_of(surface.safe, grant))

    def _note_over_limit(self, grant: Grant, gbps: float, limit: float) -> None:
        """A rate above a measured limit was served. Far above, twice: the VNF has become lighter.

        Just above, for several ticks: the limit was measured too low.
        """
        self._ticks_over_limit += 1
        if gbps * self._within_noise() > limit and self._ticks_over_limit >= 2:
            self.evidence.forget_limits()
        elif self._ticks_over_limit >= _TICKS_TO_LIFT_A_LIMIT:
            self.evidence.lift_limits(grant, self._frame_bytes, gbps)
        else:
            return
        self._ticks_over_limit, self._patience = 0, _FIRST_PATIENCE
        self._confirmed_at = self.evidence.tick
        self._changed(is_wrong=True)

    def _within_noise(self) -> float:
        """The ratio below which two capacities differ by more than noise."""
        return 1 - max(_LEAST_SURPRISE, 4 * self.evidence.noise)

    def _changed(self, *, is_wrong: bool) -> None:
        self.changes += 1
        self._served.clear()
        self._words.clear()
        self._is_wrong |= is_wrong

    def _is_in_doubt(self) -> bool:
        return self.evidence.tick - self._confirmed_at > self._patience

    def _update(self) -> None:
        """Build the profiles again if they are plainly wrong, or out of date for some ticks."""
        tick, budget = self.evidence.tick, self._setting.loss_budget
        may_try = budget > 0 and self._trial_loss <= budget * BUDGET_TICKS * self._usual_gbps
        may_try &= not self._is_spared_trials
        in_doubt = self._is_in_doubt()
        changes, built_at, *flags = self._built
        is_old = changes != self.changes and tick - built_at >= _TICKS_BETWEEN_UPDATES
        if not (self._is_wrong or is_old or flags != [may_try, in_doubt]):
            return

        grid, table, *_ = self._setting
        self._surface = surface_of(
            self._name,
            self.evidence,
            table,
            grid,
            self._frame_bytes,
            in_proportion=budget > 0,
            may_try=may_try,
            in_doubt=in_doubt,
        )
        self._built, self._is_wrong = (self.changes, tick, may_try, in_doubt), False
        self._words.clear()

    def _larger_grant(self, surface: Surface, rate: float, reach: Grant) -> Grant | None:
        """The next grant to try for a rate that nothing is known to serve, if any is left."""
        grid, ladder = self._setting.grid, surface.safe.ladder
        best = grant = ladder.choices[ladder.level_for(ladder.rates[-1] * ALIKE)][0]
        while (limit := self.evidence.limit(grant, self._frame_bytes)) < rate:
            factor = min(rate / max(limit, 1e-12), 4.0) ** 1.5
            larger = grid.within(
                grid.above(
                    max(grant.ways * factor, 2 * grant.ways - best.ways + 1),
                    max(grant.percent * factor, 2 * grant.percent - best.percent + 1),
                ),
                reach,
            )
            if grant.covers(larger):
                return None
            grant = larger
        return grant


def starting_share(pool: Pool, vnfs: int) -> Grant:
    """What a VNF gets before anything is known: an even share, or half of the pool if alone."""
    if vnfs == 1:
        return Grant(-(-pool.ways // 2), -(-min(pool.percent, 100) // 20) * 10)
    return Grant(pool.ways // vnfs, pool.percent // vnfs)


@lru_cache(maxsize=1024)  # a new object would void the decider's remembered plans at every tick
def _starting_profile(name: str, start: Grant, least: Grant) -> Profile:
    return Profile(name, ((_ANY_RATE, start), (1 / _ANY_RATE, least)))


def _rate_of(profile: Profile, grant: Grant) -> float:
    ladder = profile.ladder
    level = ladder.level_of(grant)
    return ladder.rates[level] if level >= 0 else 0.0
