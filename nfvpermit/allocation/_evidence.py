"""What one VNF has been seen to serve with each grant. Rates are in Gbps on the wire.

A tick without loss shows that a grant serves at least the offered rate. A tick with loss measures
the grant's capacity: it is what was delivered. More ways or bandwidth never serve less, so the
first kind holds for every larger grant, and the second limits every smaller one.

Larger packets cost at least as much each, and at most as much a byte. So a rate that was served
holds for larger packets in Gbps and for smaller ones in packets a second, and a measured limit
the other way round.
"""

from collections.abc import Iterable
from copy import copy
from math import inf, log2
from typing import Annotated

from msgspec import Meta, Struct

from nfvpermit.allocation._grant import MAX_POOL_WAYS, Grant

MAX_FINDINGS = 128  # for one VNF; the oldest go first
SMALLEST_FRAME = 84.0  # bytes on the wire; assumed where a source counts no packets
_SIZE_CLASSES_AN_OCTAVE = 2
_USUAL_NOISE, _MOST_NOISE, _NOISE_MEMORY = 0.02, 0.1, 10
MOST_AVERAGED = 4  # so that a capacity follows a slow change
_LEAST_GBPS = 1e-12
_MOST_TICKS = 2**48  # leaves a count room to grow within what a file may hold

_Gbps = Annotated[float, Meta(ge=0, le=1e9)]
_Count = Annotated[int, Meta(ge=0, le=2**62)]


class Finding(Struct, kw_only=True):
    """What was seen with one grant and one packet size. Stored files hold these."""

    ways: Annotated[int, Meta(ge=0, le=MAX_POOL_WAYS)]
    percent: Annotated[int, Meta(ge=0, le=100)]
    frame_bytes: Annotated[float, Meta(ge=1, le=1e6)]
    served_gbps: _Gbps = 0.0  # the most that it delivered
    capacity_gbps: _Gbps | None = None  # the mean of what it delivered while it lost packets
    loss_ratio: Annotated[float, Meta(ge=0, le=1)] = 0.0  # when that was last seen
    lossy_ticks: _Count = 0
    tick: _Count = 0  # the learner's own count, when this last changed

    @property
    def grant(self) -> Grant:
        return Grant(self.ways, self.percent)

    def served_at(self, frame_bytes: float) -> float:
        """The rate that the grant serves at least, with packets of this size."""
        served = self.served_gbps if self.capacity_gbps is None else self.capacity_gbps
        return served * min(frame_bytes / self.frame_bytes, 1.0)

    def limit_at(self, frame_bytes: float) -> float:
        """The rate that the grant serves at most, with packets of this size."""
        if self.capacity_gbps is None:
            return inf
        return self.capacity_gbps * max(frame_bytes / self.frame_bytes, 1.0)


class Evidence:
    """One VNF's findings. `tick` counts the intervals that were looked at.

    `noise` is how much one grant's capacity differs from tick to tick, as a fraction.
    """

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._findings = {_key(f.grant, f.frame_bytes): f for f in map(_usable, findings)}
        self.noise = _USUAL_NOISE
        self.tick = max((finding.tick for finding in self._findings.values()), default=0)

    @property
    def findings(self) -> Iterable[Finding]:
        return self._findings.values()

    def served(self, grant: Grant, frame_bytes: float) -> float:
        """The highest rate that this grant or a smaller one has served."""
        rates = (f.served_at(frame_bytes) for f in self.findings if grant.covers(f.grant))
        return min(max(rates, default=0.0), self.limit(grant, frame_bytes))

    def limit(self, grant: Grant, frame_bytes: float) -> float:
        """The lowest capacity that was measured for this grant or a larger one."""
        limits = (f.limit_at(frame_bytes) for f in self.findings if f.grant.covers(grant))
        return min(limits, default=inf)

    def add_served(self, grant: Grant, frame_bytes: float, gbps: float, loss: float) -> None:
        """A rate that was delivered. Limits below it move part of the way, as it may be noise."""
        finding = self._finding(grant, frame_bytes)
        if gbps > finding.served_gbps * min(frame_bytes / finding.frame_bytes, 1.0):
            if finding.capacity_gbps is None:
                finding.frame_bytes, finding.loss_ratio = frame_bytes, loss
            finding.served_gbps = gbps * min(finding.frame_bytes / frame_bytes, 1.0)
        for other in self.findings:
            limit = other.limit_at(frame_bytes)
            if other.capacity_gbps and limit < gbps and other.grant.covers(grant):
                other.capacity_gbps *= 1 + (gbps / limit - 1) / (1 + min(other.lossy_ticks, 3))

    def add_capacity(
        self, grant: Grant, frame_bytes: float, offered: float, loss: float
    ) -> Finding:
        """A tick with loss. The grant is never again believed to serve what was offered in it."""
        finding = self._finding(grant, frame_bytes)
        delivered = offered * (1 - loss)
        finding.lossy_ticks += 1
        before = delivered if finding.capacity_gbps is None else finding.capacity_gbps
        if finding.lossy_ticks > 1 and before > 0:
            deviation = min(abs(delivered / before - 1), _MOST_NOISE)
            self.noise += (deviation - self.noise) / _NOISE_MEMORY
        mean = before + (delivered - before) / min(finding.lossy_ticks, MOST_AVERAGED)
        finding.capacity_gbps = min(mean, (offered + delivered) / 2)
        finding.served_gbps = max(finding.served_gbps, delivered)
        finding.frame_bytes, finding.loss_ratio = frame_bytes, loss
        return finding

    def forget_all(self) -> None:
        """The VNF has become heavier, so what it served before proves nothing."""
        self._findings.clear()

    def forget_limits(self) -> None:
        """The VNF has become lighter: it still serves what it served, but no limit holds."""
        for finding in self.findings:
            finding.capacity_gbps, finding.lossy_ticks = None, 0

    def lift_limits(self, grant: Grant, frame_bytes: float, gbps: float) -> None:
        """Drop the limits which deny that a grant serves this rate."""
        for finding in self.findings:
            if finding.grant.covers(grant) and finding.limit_at(frame_bytes) < gbps:
                finding.capacity_gbps, finding.lossy_ticks = None, 0

    def _finding(self, grant: Grant, frame_bytes: float) -> Finding:
        key = _key(grant, frame_bytes)
        if key not in self._findings:
            if len(self._findings) >= MAX_FINDINGS:
                del self._findings[min(self._findings, key=lambda k: self._findings[k].tick)]
            ways, percent = grant
            self._findings[key] = Finding(ways=ways, percent=percent, frame_bytes=frame_bytes)
        self._findings[key].tick = self.tick
        return self._findings[key]


def _usable(stored: Finding) -> Finding:
    """A copy of a stored finding, without the extremes that only an edited file has."""
    finding = copy(stored)
    finding.tick = min(stored.tick, _MOST_TICKS)
    finding.lossy_ticks = min(stored.lossy_ticks, _MOST_TICKS)
    if stored.capacity_gbps is not None:
        finding.lossy_ticks = max(finding.lossy_ticks, 1)
        if stored.capacity_gbps < _LEAST_GBPS:
            finding.capacity_gbps = 0.0
    return finding


def _key(grant: Grant, frame_bytes: float) -> tuple[Grant, int]:
    return grant, round(log2(frame_bytes / SMALLEST_FRAME) * _SIZE_CLASSES_AN_OCTAVE)
