"""Turns a port's running totals into its rate and loss. It reads no clock and no port itself.

A port counts the packets that it received and those that it missed, usually because its ring was
full. The meter takes the growth of these totals between two readings, and calls the time in which
they grew the span. The offered rate is received plus missed traffic, divided by the span. Loss is
the share that was missed. On real NICs, four things make this harder:

- The span is not always one tick. Many NICs copy their counters to the host only every second or
  two, so totals that stand still need not mean that traffic has stopped. `refresh.py` finds that
  period, with extra readings between ticks ("looks"). Until the next copy, the last rate stands.
- The size of a missed packet is not known, and only some drivers count its bytes. `frames.py`
  finds out which kind of driver this is.
- An interface's rx_dropped mixes missed packets with received ones that no protocol wanted. They
  count as missed only for known drivers, or when there are too many to have been received.
- Totals are reset, wrap around, or belong to a new port of the same name. The meter then starts
  again, and takes no rate across that break.

What is known of a kind of port comes with its counters as `PortTraits`, and the config overrides
it. A rate that cannot be measured is reported as unknown, never as zero: an unknown rate keeps a
VNF's grant, while a zero gives it away.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from nfvpermit.daemon.ingress.frames import FrameSizes
from nfvpermit.daemon.ingress.refresh import Refresh
from nfvpermit_drivers.network.port_counters import PortCounters, PortTraits, Reading

MAX_RATE_GBPS = 100_000.0
MAX_RATE_MPPS = 150_000.0
_SHORTEST_SPAN_S = 0.004
_ALWAYS_LONG_ENOUGH_S = 0.1
_MAX_TIMING_ERROR = 0.1
# LLDP, spanning tree and the like put a few frames a second in any interface's rx_dropped.
_STRAY_DROPS_PER_S = 20
_UNCLEAR_DROPS = (
    "its loss is unknown, because rx_dropped is rising and this driver may count received packets "
    "there; set rx_dropped = true if they are lost packets, or false if not"
)


class Rate(NamedTuple):
    """The traffic offered to a VNF, or else the `problem` that keeps it unknown.

    A source repeats a measurement until it has a new one, which has a later `began_s`.
    """

    gbps: float | None
    mpps: float | None = None
    problem: str | None = None
    loss_ratio: float | None = None  # of the offered packets; None where the source cannot tell
    lost_packets: int | None = None  # a running total that never falls
    latency_missed: bool | None = None  # as the VNF says; None if it has not
    # The monotonic time at which the measured span began. None is the interval that just ended.
    began_s: float | None = None
    warning: str | None = None  # a doubt about a rate that is known, with the remedy


NO_RATE = Rate(None)  # of a VNF that has no ingress


def unknown(problem: str) -> Rate:
    """No rate, and why."""
    return Rate(None, None, problem)


class Meter:
    """The rate of one port. `overrides` are the fields of `PortTraits` that the config sets."""

    def __init__(self, frame_overhead: int, overrides: Mapping[str, Any] | None = None) -> None:
        self.rate = unknown("the counters have not been read yet")
        self.look_at_s = math.inf  # when `look` should next be given a reading
        self._frame_overhead = frame_overhead
        self._overrides = overrides or {}
        self._port: _PortState | None = None
        self._moved_generation: tuple[int, ...] | None = None
        self._lost_packets = 0
        self._began_s = -math.inf

    def fail(self, problem: str) -> None:
        """The port could not be read."""
        self.rate, self._port, self.look_at_s = unknown(problem), None, math.inf

    def add(self, reading: Reading) -> None:
        """Take in a tick's reading."""
        port = self._port
        if port is None:
            self._start_over(reading, "a rate needs a second reading of the counters")
        elif problem := port.break_before(reading.counters):
            self._start_over(reading, f"{problem}; a rate needs a second reading")
        elif port.is_too_soon(reading):
            self._skip(port, reading)
        elif port.is_live:
            self._measure(port, reading, reading.at_s - port.start.at_s)
        else:
            self.look(reading)
            port.tick_s, port.ticked_s = reading.at_s - port.ticked_s, reading.at_s
            if span_s := port.received.take_span(reading.at_s - port.start.at_s):
                self._measure(port, reading, span_s)
            elif self.rate.gbps is None:
                self.rate = unknown("waiting for the counters to move")

    def look(self, reading: Reading) -> None:
        """Take in a reading between ticks. It shows only when the counters move."""
        if (port := self._port) is None or port.break_before(reading.counters):
            self.look_at_s = math.inf
            return
        counters, at_s, timing_error_s = reading
        port.received.see(counters.packets or counters.octets, at_s, timing_error_s)
        port.lost.see(port.lost_total(counters), at_s, timing_error_s)
        self.look_at_s = (port.lost if port.received.is_live else port.received).look_at_s
        port.is_live = port.received.is_live and port.lost.is_live

    def _skip(self, port: "_PortState", reading: Reading) -> None:
        """Keep the rate. If this reading is more exactly timed, the next span starts from it."""
        start = port.start
        if not port.received.is_live:
            self.look(reading)
        elif reading.timing_error_s < start.timing_error_s / 2:
            new, old = reading.counters, start.counters
            self._lost_packets += new.missed - old.missed + new.discarded - old.discarded
            port.start, port.ticked_s = reading, reading.at_s

    def _start_over(self, reading: Reading, problem: str) -> None:
        self.rate = unknown(problem)
        self._port = _PortState(reading, reading.counters.traits._replace(**self._overrides))
        self.look_at_s = self._port.received.look_at_s

    def _measure(self, port: "_PortState", reading: Reading, span_s: float) -> None:
        new, old, traits = reading.counters, port.start.counters, port.traits
        received, octets = new.packets - old.packets, new.octets - old.octets
        missed, discarded = new.missed - old.missed, new.discarded - old.discarded
        warning = None
        if new.dropped != old.dropped:
            dropped = port.missed_among(new.dropped - old.dropped, received, span_s)
            missed, warning = (
                (missed, _UNCLEAR_DROPS) if dropped is None else (missed + dropped, None)
            )
        if received or octets or missed:
            self._moved_generation = new.generation
        if port.is_live:
            began_s, missed_in_span = port.start.at_s, float(missed)
            port.tick_s, port.ticked_s = span_s, reading.at_s
        else:
            missed_in_span, lag_s = port.missed_in_span(missed, span_s)
            began_s = reading.at_s - span_s - lag_s
        port.start = reading
        packets = received + missed_in_span
        offered_bytes = port.frames.offered_bytes(received, octets, missed_in_span)
        gbps = (offered_bytes + packets * self._frame_overhead) * 8 / span_s / 1e9
        if gbps > MAX_RATE_GBPS:
            self._start_over(
                reading,
                "the counters jumped by more than any port carries; a rate needs a second reading",
            )
        elif traits.never_moved and self._moved_generation != new.generation:
            self.rate = unknown(traits.never_moved)
        else:
            self._lost_packets += missed + discarded
            if began_s <= self._began_s:
                began_s = math.nextafter(self._began_s, math.inf)
            self._began_s = began_s
            loss_ratio = min((missed_in_span + discarded) / packets, 1.0) if packets else 0.0
            self.rate = Rate(
                gbps,
                packets / span_s / 1e6 if traits.counts_packets else None,
                None,
                loss_ratio if traits.counts_missed and not warning else None,
                self._lost_packets if traits.counts_missed else None,
                None,
                began_s,
                warning,
            )


class _PortState:
    """What is known of a port since the last break in its totals."""

    def __init__(self, start: Reading, traits: PortTraits) -> None:
        counters = start.counters
        self.start = start  # of the span that is being counted
        self.traits = traits
        self.frames = FrameSizes(counters, traits)
        self.dropped_is_missed = traits.dropped_is_missed
        total = counters.packets or counters.octets
        self.received = Refresh(traits.refresh_s, total, start.at_s, is_busy=True)
        self.lost = Refresh(traits.refresh_s, self.lost_total(counters), start.at_s, is_busy=False)
        self.is_live = self.received.is_live  # true if no counter refreshes slowly
        self.ticked_s, self.tick_s = start.at_s, 0.0
        self._missed_per_s = 0.0

    def break_before(self, new: PortCounters) -> str | None:
        """Why these totals cannot be compared with those before, if they cannot."""
        old = self.start.counters
        if new.generation != old.generation or new.traits != old.traits:
            return "the port was replaced or restarted"
        if (
            new.packets < old.packets
            or new.octets < old.octets
            or new.missed < old.missed
            or new.dropped < old.dropped
            or new.discarded < old.discarded
        ):
            return "the counters went back"
        return None

    def is_too_soon(self, reading: Reading) -> bool:
        """Whether one burst, or our own delay in reading, could distort a rate over this span."""
        span_s = reading.at_s - self.ticked_s
        return (
            span_s < _SHORTEST_SPAN_S
            or (span_s < _ALWAYS_LONG_ENOUGH_S and span_s < self.tick_s / 4)
            or span_s * _MAX_TIMING_ERROR < reading.timing_error_s + self.start.timing_error_s
        )

    def lost_total(self, counters: PortCounters) -> int:
        """The total whose steps show when the NIC reports its losses."""
        return counters.missed + (counters.dropped if self.traits.dropped_is_missed else 0)

    def missed_among(self, dropped: int, received: int, span_s: float) -> int | None:
        """How many of a span's rx_dropped were missed; None if that cannot be told."""
        strays = _STRAY_DROPS_PER_S * max(span_s, 0.25)
        if self.dropped_is_missed is False or dropped <= strays:
            return 0
        if dropped > 1.5 * received + strays:  # too many to have been received
            self.dropped_is_missed = True
        return dropped if self.dropped_is_missed else None

    def missed_in_span(self, missed: int, span_s: float) -> tuple[float, float]:
        """The packets missed in this span, and how long ago the span may have ended.

        Many drivers count received packets live, but fetch the missed ones once a period.
        """
        lost_span_s = self.lost.take_span(span_s)
        if not self.received.is_live or self.lost.is_live or not self.lost.is_confirmed:
            return missed, self.received.lag_s
        if lost_span_s or missed:
            self._missed_per_s = missed / (lost_span_s or span_s)
        lag_s = self.lost.lag_s + self.lost.period_s if self._missed_per_s else 0.0
        return self._missed_per_s * span_s, lag_s
