"""Keeps a learner for each VNF that learns, feeds it, and saves its evidence off the tick."""

import time
from collections.abc import Container, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.allocation import Grant
from nfvpermit.allocation.internal import (
    LOSS_OF_A_LATE_TICK,
    Evidence,
    Learner,
    Observation,
    Setting,
)
from nfvpermit.daemon.api.operations import NoFields, Operation, Refusal
from nfvpermit.daemon.ingress import Rate
from nfvpermit.daemon.learning.store import (
    FILE_NAME,
    MAX_LEARNT_VNFS,
    MAX_TABLE_ROWS,
    Cache,
    Learnt,
    LearntVnf,
    load_for,
    write_learnt,
)
from nfvpermit.daemon.roster import Vnf
from nfvpermit.host.capacity import Capacity
from nfvpermit_drivers.rdt import BandwidthUnit

SAVE_INTERVAL_S = 10.0
# A measurement is ignored if more than this part of it was taken before the grant last changed.
_MOST_OVERLAP = 0.2
_BYTES_A_FRAME = 125  # at one Gbps for each Mpps


class ForgetRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """The request of `forget`, and its result."""

    vnf: Annotated[str, Meta(max_length=1024)]


@dataclass
class _LearningVnf:
    """One VNF that learns."""

    vnf: Vnf
    setting: Setting
    learner: Learner
    grant: Grant | None = None
    granted_at: float = 0.0
    has_grown: bool = False  # at that time, in either resource
    last_began_s: float | None = None
    changes_saved: int = 0


class Learning:
    """`learners` has one for each VNF that learns. Without `state_dir`, nothing is kept."""

    def __init__(self, state_dir: Path | None, cache_bytes: int | None) -> None:
        self.learners: dict[str, Learner] = {}
        self._size_bytes = cache_bytes
        self._path = state_dir and state_dir / FILE_NAME
        self._followed: dict[str, _LearningVnf] = {}
        self._stored: dict[str, LearntVnf] = {}
        self._known: tuple[Sequence[Vnf], Capacity] | None = None
        self._cache: Cache | None = None
        self._set_aside: str | None = None
        self._save_problem: str | None = None
        self._is_unsaved = False
        self._save_at = 0.0
        self._writer = ThreadPoolExecutor(1, "learnt")
        self._writing: Future[None] | None = None

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the file."""
        return [problem for problem in (self._set_aside, self._save_problem) if problem]

    def learn(
        self,
        now: float,
        vnfs: Sequence[Vnf],
        rates: Mapping[str, Rate],
        in_force: Mapping[str, Grant | None],
        stopped: Container[str],
        capacity: Capacity,
    ) -> None:
        """Take in the interval that just ended, during which these grants were in force."""
        if self._known is None or self._known[0] is not vnfs or self._known[1] is not capacity:
            self._follow(vnfs, capacity)
        for name, followed in self._followed.items():
            grant = None if name in stopped else in_force.get(name)
            followed.learner.observe(grant, _observation(followed, rates[name], now))
        if now >= self._save_at and self._save_soon():
            self._save_at = now + SAVE_INTERVAL_S

    def note_grants(self, now: float, grants: Mapping[str, Grant | None]) -> None:
        """Note when each grant came into force."""
        for name, followed in self._followed.items():
            if (grant := grants.get(name)) != followed.grant:
                followed.has_grown = not (followed.grant and grant and followed.grant.covers(grant))
                followed.grant, followed.granted_at = grant, now

    def operations(self) -> dict[str, Operation]:
        """The API's `learnt` and `forget`."""
        return {
            "learnt": Operation(NoFields, lambda _: self._contents()),
            "forget": Operation(ForgetRequest, self._forget, changes=True),
        }

    def close(self) -> None:
        """Save, and wait for it."""
        if self._writing:
            self._writing.result()
        self._save_soon()
        self._writer.shutdown()

    def _follow(self, vnfs: Sequence[Vnf], capacity: Capacity) -> None:
        learning = [vnf for vnf in vnfs if vnf.terms.learn]
        self._copy_evidence()
        if (cache := self._cache_of(capacity)) != self._cache:
            self._load(cache)
        grid = capacity.grid()
        followed = {}
        for vnf in learning:
            table = vnf.profile and capacity.fit(vnf.profile)
            setting = Setting(grid, table, vnf.terms.max_loss, vnf.terms.loss_budget)
            mine = self._followed.get(vnf.name) or _LearningVnf(
                vnf, setting, Learner(vnf.name, setting, self._evidence_for(vnf))
            )
            if mine.vnf.ingress != vnf.ingress:  # its packet size and its loss may not compare
                mine.learner = Learner(vnf.name, setting, mine.learner.evidence)
                mine.changes_saved = 0
            mine.vnf, mine.setting = vnf, setting
            mine.learner.configure(setting)
            followed[vnf.name] = mine
        if self._followed.keys() - followed.keys():
            self._save_soon()
        self._followed, self._known = followed, (vnfs, capacity)
        self.learners = {name: each.learner for name, each in followed.items()}

    def _cache_of(self, capacity: Capacity) -> Cache:
        cache, control = capacity.host.cache, capacity.bandwidth
        whole = capacity.reserved.bandwidth_gbyte_s
        bandwidth = control.unit.value if control else None
        if control and control.unit is not BandwidthUnit.PERCENT:
            bandwidth = f"percent of {whole:g} GB/s"
        return Cache(
            ways=cache.ways if cache else 0,
            size_bytes=self._size_bytes,
            bandwidth=bandwidth,
        )

    def _load(self, cache: Cache) -> None:
        """Start from the file: at first, or when the cache or the bandwidth's unit changes."""
        if self._writing:
            self._writing.result()
        self._cache, self._followed, self._stored = cache, {}, {}
        if self._path:
            self._stored, self._set_aside = load_for(self._path, cache)

    def _evidence_for(self, vnf: Vnf) -> Evidence:
        """The VNF's stored evidence, or else that of its replica with the most findings."""
        own = self._stored.get(vnf.name)
        if own is None or own.workload != vnf.workload:
            replicas = [
                s for s in self._stored.values() if vnf.workload and s.workload == vnf.workload
            ]
            own = max(
                replicas, key=lambda stored: (len(stored.findings), stored.seen), default=None
            )
        return Evidence(own.findings if own else ())

    def _copy_evidence(self) -> None:
        """Copy the learners' evidence, where it has changed, to what is stored."""
        for name, followed in self._followed.items():
            if followed.learner.changes != followed.changes_saved:
                followed.changes_saved, self._is_unsaved = followed.learner.changes, True
                self._stored[name] = _record(followed)
        if (excess := len(self._stored) - MAX_LEARNT_VNFS) > 0:
            gone = [name for name in self._stored if name not in self._followed]
            for name in sorted(gone, key=lambda name: self._stored[name].seen)[:excess]:
                del self._stored[name]

    def _contents(self) -> Learnt:
        if self._cache is None:
            raise Refusal("unsupported", "this daemon learns nothing: it manages no cache yet")
        self._copy_evidence()
        return Learnt(version=1, cache=self._cache, vnfs=dict(self._stored))

    def _forget(self, request: ForgetRequest) -> ForgetRequest:
        name, known = request.vnf, self._contents().vnfs.keys() | self._followed.keys()
        if name not in known:
            raise InputError(
                f"vnf: nothing was learnt of {quoted(name)}; {suggestion(name, known)}"
            )
        self._stored.pop(name, None)
        if followed := self._followed.get(name):
            followed.learner = self.learners[name] = Learner(name, followed.setting)
            followed.changes_saved = 0
        self._is_unsaved = True
        self._save_soon()
        return request

    def _save_soon(self) -> bool:
        """Start to write the file, if there is news and no write is under way; say if it did."""
        if self._path is None or (self._writing and not self._writing.done()):
            return False
        self._copy_evidence()
        has_news, self._is_unsaved = self._is_unsaved, False
        if has_news:
            self._writing = self._writer.submit(self._write, self._path, self._contents())
        return has_news

    def _write(self, path: Path, learnt: Learnt) -> None:
        try:
            write_learnt(path, learnt)
        except OSError as error:
            self._is_unsaved = True
            self._save_problem = (
                f"{path}: cannot save what was learnt: {error.strerror}; a restart would lose it"
            )
        else:
            self._save_problem = None


def _observation(followed: _LearningVnf, rate: Rate, now: float) -> Observation | None:
    """The traffic; with its loss only if the measurement is new, and lay under one grant."""
    if rate.gbps is None:
        return None
    loss = (
        max(rate.loss_ratio or 0.0, LOSS_OF_A_LATE_TICK) if rate.latency_missed else rate.loss_ratio
    )
    if loss is None and rate.latency_missed is False:
        loss = 0.0
    if loss is not None and (began_s := rate.began_s) is not None:
        is_new, followed.last_began_s = began_s != followed.last_began_s, began_s
        # Even a moment under a smaller grant can explain some loss.
        most_overlap = 0.0 if loss and followed.has_grown else _MOST_OVERLAP * (now - began_s)
        if not is_new or followed.granted_at - began_s > most_overlap:
            loss = None
    size = rate.gbps / rate.mpps * _BYTES_A_FRAME if rate.mpps else None
    return Observation(rate.gbps, loss, size and min(max(size, 1.0), 1e6))


def _record(followed: _LearningVnf) -> LearntVnf:
    grid, table, *_ = followed.setting
    rungs = table.ladder.rungs.items() if table else ()
    rows = [(table.ladder.rates[level], *grant) for grant, level in rungs if table]
    return LearntVnf(
        workload=followed.vnf.workload,
        seen=round(time.time()),
        ways=grid.ways,
        percents=grid.percents,
        table=tuple(rows[:MAX_TABLE_ROWS]),
        table_by_packets=bool(table and table.by_packets),
        findings=tuple(map(copy, followed.learner.evidence.findings)),
    )
