"""What the API has done since the daemon started, for the metrics."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class ApiCounts:
    """Every key is a name of ours, never a client's text, so these cannot grow."""

    requests: Counter[str] = field(default_factory=Counter)  # by operation
    errors: Counter[str] = field(default_factory=Counter)  # by code
    dropped_replies: int = 0
    refused_keys: int = 0


def is_worth_logging(count: int) -> bool:
    """True the 1st, 2nd, 4th, 8th... time, so that no client can fill the log."""
    return count.bit_count() == 1
