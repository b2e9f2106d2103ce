"""From a port's running totals to a rate that can be trusted. Reads no clock and no port."""

from typing import NamedTuple

from nfvpermit_drivers.network.port_counters import PortCounters

MAX_RATE_GBPS = 100_000.0
GBPS_PER_MPPS = 0.672  # of 64-byte frames on the wire
MAX_RATE_MPPS = 150_000.0
# Some NICs copy their counters to the host only every second or two.
MAX_REFRESH_S = 2.5
_USUAL_REFRESH_S = 1.0
_SHORTEST_SPAN_S = 0.004
_ALWAYS_LONG_ENOUGH_S = 0.1
_MAX_TIMING_ERROR = 0.1
_SMALLEST_FRAME = 60  # a 64-byte frame without its checksum
_LARGEST_FRAME = 9216


class Rate(NamedTuple):
    """The traffic offered to a VNF, or else the `problem` that keeps it unknown.

    A source repeats a measurement until it has a new one, which has a later `began_s`.
    """

    gbps: float | None
    mpps: float | None = None
    problem: str | None = None
    loss_ratio: float | None = None  # of the offered packets; None where the source cannot tell
    lost_packets: int | None = None  # a running total that never falls
    latency_missed: bool = False  # the VNF says that it missed its latency target
    # The monotonic time at which the measured span began. None is the interval that just ended.
    began_s: float | None = None


def unknown(problem: str) -> Rate:
    """No rate, and why."""
    return Rate(None, None, problem)


class Reading(NamedTuple):
    """Counters, which were read at some moment between two times."""

    counters: PortCounters
    asked_s: float
    answered_s: float

    @property
    def timing_error_s(self) -> float:
        """How far that moment may be from the middle."""
        return (self.answered_s - self.asked_s) / 2

    def since(self, earlier: "Reading") -> float:
        """Seconds from an earlier reading to this one."""
        return self.asked_s + self.timing_error_s - earlier.asked_s - earlier.timing_error_s


class Meter:
    """The rate of one port: what it received plus what it missed, over the time that passed."""

    def __init__(self, frame_overhead: int) -> None:
        self.rate = unknown("the counters have not been read yet")
        self._frame_overhead = frame_overhead
        self._frame_bytes: float = _SMALLEST_FRAME
        self._readings: tuple[Reading, Reading] | None = None  # the last change, and the latest
        self._last_span_s = 0.0
        self._lost_packets = 0
        self._refresh_s = 0.0  # how often the counters move, where that is less often than we look

    def fail(self, problem: str) -> None:
        """The port could not be read."""
        self.rate = unknown(problem)
        self._readings = None

    def add(self, reading: Reading) -> None:
        """Take in the next reading."""
        if self._readings is None:
            self._start_over(reading, "a rate needs a second reading of the counters")
            return
        changed, latest = self._readings
        new, old = reading.counters, latest.counters
        if new.generation != old.generation:
            self._start_over(reading, "the port is a new one; a rate needs a second reading")
        elif new.packets < old.packets or new.octets < old.octets or new.missed < old.missed:
            self._start_over(reading, "the counters went back; a rate needs a second reading")
        elif self._is_too_soon(reading, latest):
            if (
                reading.timing_error_s < latest.timing_error_s / 2
            ):  # a sharper start for the next span
                self._readings = reading, reading
        elif new == old:
            self._readings = changed, reading
            if reading.since(changed) > 1.5 * self._refresh_s:
                self.rate = Rate(0.0, 0.0, None, 0.0, self._lost_packets, began_s=latest.asked_s)
        else:
            self._measure(reading, changed, latest)

    def _start_over(self, reading: Reading, problem: str) -> None:
        self.rate = unknown(problem)
        self._readings = reading, reading
        self._refresh_s = self._last_span_s = 0.0

    def _is_too_soon(self, reading: Reading, latest: Reading) -> bool:
        """Whether one burst, or our own delay in reading, could distort a rate over this span."""
        return reading.since(latest) < max(
            _SHORTEST_SPAN_S,
            min(self._last_span_s / 4, _ALWAYS_LONG_ENOUGH_S),
            (reading.timing_error_s + latest.timing_error_s) / _MAX_TIMING_ERROR,
        )

    def _measure(self, reading: Reading, changed: Reading, latest: Reading) -> None:
        span_s = self._last_span_s = reading.since(latest)
        if changed is latest:
            self._refresh_s = 0.0
        elif reading.since(changed) <= MAX_REFRESH_S:  # they stood still while traffic flowed
            span_s = self._refresh_s = reading.since(changed)
        else:  # the first traffic after a pause, which may be a whole refresh's worth
            span_s = max(span_s, self._refresh_s or _USUAL_REFRESH_S)
        packets, octets = self._offered(reading.counters, latest.counters)
        if octets * 8 / span_s > MAX_RATE_GBPS * 1e9:
            self._start_over(reading, "the counters leapt; a rate needs a second reading")
            return
        missed = reading.counters.missed - latest.counters.missed
        self._lost_packets += missed
        self.rate = Rate(
            octets * 8 / span_s / 1e9,
            packets / span_s / 1e6,
            loss_ratio=missed / packets if packets else 0.0,
            lost_packets=self._lost_packets,
            began_s=reading.asked_s - span_s,
        )
        self._readings = reading, reading

    def _offered(self, new: PortCounters, old: PortCounters) -> tuple[int, float]:
        """Packets and bytes on the wire. Those of unknown size are like the last ones received."""
        received, octets = new.packets - old.packets, new.octets - old.octets
        missed = new.missed - old.missed
        if received and octets:
            self._frame_bytes = min(octets / received, _LARGEST_FRAME)
        unsized = missed if octets else missed + received  # some DPDK drivers count no bytes
        packets = received + missed
        return packets, octets + unsized * self._frame_bytes + packets * self._frame_overhead
