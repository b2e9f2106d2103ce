"""How many bytes were offered, given that missed packets have no size of their own.

Most drivers count the bytes of received packets only, but some count those of missed packets too.
The size of a frame does not depend on whether it is lost. So when loss changes between two spans,
the right reading is the one under which the mean size stays the same.
"""

import math

from nfvpermit_drivers.network.port_counters import PortCounters, PortTraits

SMALLEST_FRAME = 60  # a 64-byte frame without its checksum
_LARGEST_FRAME = 9216
_FEWEST_PACKETS = 100  # that give a mean size worth comparing
_SMALLEST_CHANGE = 0.03  # in the logarithm of the share that was received
_MAX_EVIDENCE = 1.0


class FrameSizes:
    """What one port's byte counter means."""

    def __init__(self, totals: PortCounters, traits: PortTraits) -> None:
        self._includes_missed = traits.bytes_include_missed
        self._largest = traits.largest_frame
        self._mean_bytes: float = SMALLEST_FRAME
        self._evidence = 0.0  # above zero: the bytes include those of missed packets
        # Received, bytes and missed. At first, all that the port has counted in its life.
        self._earlier: tuple[int, int, float] = totals[:3]

    def offered_bytes(self, received: int, octets: int, missed: float) -> float:
        """The bytes of one span's received and missed packets together."""
        if not octets:  # all were missed, or the driver counts no bytes
            return (received + missed) * self._mean_bytes
        includes_missed = self._includes_missed
        if includes_missed is None:
            includes_missed = self._infer(received, octets, missed)
        if sized := received + missed if includes_missed else received:
            self._mean_bytes = min(octets / sized, _LARGEST_FRAME)
        return octets if includes_missed else octets + missed * self._mean_bytes

    def _infer(self, received: int, octets: int, missed: float) -> bool:
        if not received:
            return missed > 0
        if received >= _FEWEST_PACKETS:
            self._compare(received, octets, missed)
        if self._evidence:
            return self._evidence > 0
        # With nothing to compare, go by which reading gives frames that the port can carry.
        size_without, size_with = octets / received, octets / (received + missed)
        return any(size_with <= most < size_without for most in (self._largest, _LARGEST_FRAME))

    def _compare(self, received: int, octets: int, missed: float) -> None:
        old_received, old_octets, old_missed = self._earlier
        if old_received >= _FEWEST_PACKETS and old_octets:
            # If missed bytes are counted, the bytes for each received packet grow by this much.
            expected = math.log((1 + missed / received) / (1 + old_missed / old_received))
            seen = math.log(octets / received * old_received / old_octets)
            if abs(expected) >= _SMALLEST_CHANGE:
                if abs(seen - expected) < abs(expected) / 4:
                    self._evidence = min(self._evidence + abs(expected), _MAX_EVIDENCE)
                elif abs(seen) < abs(expected) / 4:
                    self._evidence = max(self._evidence - abs(expected), -_MAX_EVIDENCE)
            elif missed:  # keep the earlier span, so that a slow rise in loss adds up
                return
        self._earlier = received, octets, missed
