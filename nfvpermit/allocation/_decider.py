"""One L3 domain's grants, tick after tick: the needs first, and then what is spare.

A plan depends on a rate only through the level that it reaches in the profile, and levels change
far less often than rates. So both halves of a plan are remembered by their levels, and a tick
that has been seen before costs a few lookups.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from math import inf

from nfvpermit.allocation._grant import Grant, Pool, left_of
from nfvpermit.allocation._ladder import NO_LEVEL, Ladder
from nfvpermit.allocation._learner import Learner
from nfvpermit.allocation._needs import Grants, Needs, meet_needs
from nfvpermit.allocation._plan import TOP_RATE_TOLERANCE, Demand, tolerated
from nfvpermit.allocation._policy import Policy
from nfvpermit.allocation._spare import EVERYTHING, Wish, lend_spare
from nfvpermit.allocation._surface import ALIKE

DEFAULT_RELEASE_AFTER = 10
DEFAULT_HEADROOM = 0.2
_GRANTS_REMEMBERED = 32_768  # plans x VNFs, for each half
_TICKS_BEFORE_A_TRIAL = 3
_LONGEST_HOLD = 64  # times `release_after`
_UNKNOWN, _ABSENT = -1, -2  # in place of a level

_WishFields = tuple[int, int, int, Grant | None, bool]


@dataclass(frozen=True)
class Rules:
    """The options of an `Allocator` that are not a policy's own."""

    release_after: int
    headroom: float
    live: bool

    @property
    def tolerance(self) -> float:
        return TOP_RATE_TOLERANCE if self.live else 0.0


class _VnfState:
    """What is remembered of one VNF from tick to tick."""

    def __init__(self) -> None:
        self.need: Grant | None = None
        self.grant: Grant | None = None
        self.peaks: deque[tuple[float, int]] = deque()  # (rate, tick); the rates fall
        self.lent_until = 0  # the tick up to which it keeps the spare ways that it was lent
        self.hold_factor = 1
        self.waited = 0  # ticks for which another VNF has been short


class Decider:
    """The state behind an `Allocator`. `needs` is the first half of the latest plan."""

    def __init__(self, policy: Policy, rules: Rules) -> None:
        self.policy = policy
        self.rules = rules
        self.needs = Needs((), (), ())
        self._tick = 0
        self._pool = Pool(0, 0)
        self._demands: Sequence[Demand] = ()
        self._terms: list[tuple[object, ...]] = []
        self._states: dict[str, _VnfState] = {}
        self._priorities: list[int] = []
        self._levels: tuple[int, ...] | None = None
        self._known_needs: dict[object, Needs] = {}
        self._known_grants: dict[object, Grants] = {}

    def prepare(self, demands: Sequence[Demand], pool: Pool) -> None:
        """Take these VNFs for the coming ticks, apart from their rates and what they hold."""
        terms: list[tuple[object, ...]] = [
            (d.name, d.profile.ladder, d.priority, d.min_gbps, d.sla_gbps, _safe_ladder(d))
            for d in demands
        ]
        if terms != self._terms or pool != self._pool:
            self._states = {d.name: self._states.get(d.name) or self._new_state(d) for d in demands}
            self._known_needs.clear()
            self._known_grants.clear()
            self._levels = None
        self._demands, self._terms, self._pool = demands, terms, pool
        self._priorities = [demand.priority for demand in demands]

    def decide(self, rates: Sequence[float | None], held: Grants, *, foresight: bool) -> Grants:
        """The grants for the prepared VNFs at these rates."""
        self._tick += 1
        owed, levels, starts = self._look_up(rates, held)
        needs = self._needs(levels, owed, starts, foresight)
        steady = self.policy.follows_traffic and not foresight
        in_need = max(compress(self._priorities, needs.short), default=0)
        wishes = [
            self._wish(demand, state, rate, is_short, in_need, steady)
            if rate is not None
            else (NO_LEVEL, NO_LEVEL, NO_LEVEL, None, not demand.running)
            for demand, state, rate, is_short in zip(
                self._demands, self._states.values(), owed, needs.short, strict=True
            )
        ]
        grants = self._lend(tuple(wishes), needs.grants, held)
        for state, need, grant in zip(self._states.values(), needs.grants, grants, strict=True):
            state.need, state.grant = need, grant
        return grants

    def advised(
        self, demand: Demand, learner: Learner, share: Grant, pool: Pool, rival_priority: int = 0
    ) -> Demand:
        """A demand with what its learner knows, given what the other VNFs last needed.

        `rival_priority` is the highest among the VNFs that it meets in any domain. One learner
        serves all its domains, so it must be open to trials in all of them or in none.
        """
        others = (state.need for name, state in self._states.items() if name != demand.name)
        rivals = (other.priority for other in self._demands if other.name != demand.name)
        outranks_all = demand.priority > (rival_priority or max(rivals, default=0))
        learnt = learner.advise(demand, share, left_of(pool, others), outranks_all=outranks_all)
        if self.policy.follows_traffic or not (learnt.advice and learnt.advice.safe):
            return learnt
        return replace(demand, profile=learnt.advice.safe, advice=learnt.advice)

    def _new_state(self, demand: Demand) -> _VnfState:
        state = _VnfState()
        if demand.held and self.policy.needs_steadying:  # a restart is no reason to let go at once
            state.lent_until = self._tick + self.rules.release_after * self.rules.live
        return state

    def _look_up(
        self, rates: Sequence[float | None], held: Grants
    ) -> tuple[list[float | None], tuple[int, ...], Grants]:
        """The rate that each VNF is owed, its level, and the grant that the policy starts from."""
        owed, levels, starts = [], [], []
        for demand, state, rate, has in zip(
            self._demands, self._states.values(), rates, held, strict=True
        ):
            if rate is None or not demand.running:
                rate = None
                levels.append(_ABSENT if self._needs_nothing(demand, has) else _UNKNOWN)
                starts.append(has)
            else:
                if demand.sla_gbps is not None and rate > demand.sla_gbps:
                    rate = demand.sla_gbps
                limits = demand.profile.ladder.rates
                if rate > limits[-1] and not demand.advice:
                    rate = tolerated(demand.profile, rate, self.rules.tolerance)
                levels.append(bisect_left(limits, rate))
                # The policy sees its own last choice, so that spare ways never affect it.
                starts.append(state.need if has == state.grant else has)
            owed.append(rate)
        return owed, tuple(levels), tuple(starts)

    def _needs_nothing(self, demand: Demand, held: Grant | None) -> bool:
        """A stopped VNF; or one that was never measured, which its lowest row would throttle."""
        waits = self.rules.live and self.policy.follows_traffic
        return not demand.running or (waits and held is None and not demand.min_gbps)

    def _wish(
        self,
        demand: Demand,
        state: _VnfState,
        rate: float,
        is_short: bool,
        in_need: int,
        steady: bool,
    ) -> _WishFields:
        """The changing fields of a `Wish`. `in_need` is the highest priority that is short."""
        rules, tick, advice = self.rules, self._tick, demand.advice
        ladder = _safe_ladder(demand) or demand.profile.ladder
        limits, urgent, present = ladder.rates, None, NO_LEVEL
        top = len(limits) - 1
        if advice:
            urgent = advice.wanted if self.policy.follows_traffic else None
            state.waited = state.waited + 1 if in_need >= demand.priority and not is_short else 0
            if state.waited > _TICKS_BEFORE_A_TRIAL:  # another VNF may need several steps at once
                return NO_LEVEL, NO_LEVEL, NO_LEVEL, urgent, False
            if advice.safe:
                present = bisect_left(limits, max(rate, demand.min_gbps), 0, top)
        elif (demand.losing or rate > limits[-1]) and rules.live and self.policy.follows_traffic:
            # A rise that its grant had yet to follow is no reason to hand it every spare way.
            was_enough = ladder.level_of(demand.held) >= bisect_left(limits, rate, 0, top)
            if is_short or was_enough or rate > limits[-1]:
                urgent = EVERYTHING
                self._extend_hold(state, demand.losing)
        # A forecast plans its own headroom, but only by a learner's hopeful profile.
        steady &= self.policy.needs_steadying or bool(advice)
        if not (steady and (rules.release_after or rules.headroom)):
            return present, NO_LEVEL, NO_LEVEL, urgent, tick <= state.lent_until
        peaks = state.peaks
        while peaks and peaks[-1][0] <= rate:
            peaks.pop()
        peaks.append((rate, tick))
        while peaks[0][1] < tick - rules.release_after:
            peaks.popleft()
        peak = peaks[0][0]
        with_headroom = min(peak * (1 + rules.headroom), demand.sla_gbps or inf)
        if advice:  # its top rows may differ only by noise
            with_headroom = max(peak, min(with_headroom, limits[-1] * ALIKE))
        headroom = bisect_left(limits, with_headroom, 0, top)
        return (
            present,
            bisect_left(limits, peak, 0, top),
            headroom,
            urgent,
            tick <= state.lent_until,
        )

    def _extend_hold(self, state: _VnfState, losing: bool) -> None:
        """Keep the spare ways a while; twice as long if loss returned as soon as they went."""
        hold = self.rules.release_after
        if self._tick > state.lent_until + hold:
            state.hold_factor = 1
        elif losing and self._tick > state.lent_until > 0:
            state.hold_factor = min(2 * state.hold_factor, _LONGEST_HOLD)
        state.lent_until = self._tick + hold * state.hold_factor

    def _needs(
        self, levels: tuple[int, ...], rates: list[float | None], starts: Grants, foresight: bool
    ) -> Needs:
        learns = self.policy.learns
        if not learns and levels == self._levels and starts == self.needs.grants:
            return self.needs  # while needs stand still, so does the plan
        needs = None if learns else self._known_needs.get((levels, starts))
        if needs is None:
            demands = [
                None if level == _ABSENT else replace(demand, rate_gbps=rate, held=start)
                for demand, level, rate, start in zip(
                    self._demands, levels, rates, starts, strict=True
                )
            ]
            self.policy.observe([demand for demand in demands if demand], foresight=foresight)
            needs = meet_needs(self.policy, demands, self._pool, live=self.rules.live)
            if len(self._known_needs) * len(levels) >= _GRANTS_REMEMBERED or learns:
                self._known_needs.clear()
            self._known_needs[levels, starts] = needs
        self._levels, self.needs = levels, needs
        return needs

    def _lend(self, wishes: tuple[_WishFields, ...], needs: Grants, held: Grants) -> Grants:
        grants = self._known_grants.get(key := (wishes, needs, held))
        if grants is None:
            whole = [
                Wish(_safe_ladder(demand) or demand.profile.ladder, demand.priority, *wish)
                for demand, wish in zip(self._demands, wishes, strict=True)
            ]
            if len(self._known_grants) * len(needs) >= _GRANTS_REMEMBERED:
                self._known_grants.clear()
            grants = self._known_grants[key] = lend_spare(whole, needs, held, self._pool)
        return grants


def _safe_ladder(demand: Demand) -> Ladder | None:
    return demand.advice.safe.ladder if demand.advice and demand.advice.safe else None
