"""Loss that does not follow the rate, as from a policer or a bad link. No grant cures it.

A VNF at its capacity loses a larger share when more is offered. If the rate moves and the share
stays the same, the loss has another cause.
"""

from collections import deque

_TICKS_TO_DECIDE = 8


class BackgroundLoss:
    """`ratio` is the share of packets that is lost at any rate, or 0."""

    def __init__(self) -> None:
        self.ratio = 0.0
        self._lossy: deque[tuple[float, float]] = deque(maxlen=_TICKS_TO_DECIDE)  # Gbps, loss

    def curable_part(self, gbps: float, loss: float, max_loss: float) -> float:
        """Take in one tick. Return its loss less `ratio`, or 0 if that is within `max_loss`."""
        if loss <= max(max_loss, self.ratio / 2):
            self._lossy.clear()
            self.ratio = 0.0
            return 0.0
        self._lossy.append((gbps, loss))
        if not self.ratio and len(self._lossy) == _TICKS_TO_DECIDE:
            rates, losses = zip(*self._lossy, strict=True)
            swing_at_capacity = (1 - min(rates) / max(rates)) * (1 - max(losses))
            swing = max(losses) - min(losses)
            if swing_at_capacity > 0.1 and swing < min(swing_at_capacity / 4, min(losses)):
                self.ratio = max(losses)
        return 0.0 if loss <= 1.25 * self.ratio else loss - self.ratio
