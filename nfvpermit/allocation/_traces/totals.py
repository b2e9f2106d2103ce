"""Running totals, such as SNMP's ifHCInOctets, into rates.

A row's rate is the growth since the last known total, over the time between them. A total that
falls has wrapped or been reset. It has wrapped if it fits a 32-bit or 64-bit counter and the rate
that this gives is like the others; after a reset the row is unknown.
"""

import math
import re
from array import array
from itertools import pairwise
from typing import NamedTuple

from nfvpermit._common.times import HOUR_S, Floats, Times, usual_step

_COUNTER_NAME = re.compile(r"if_?(hc)?_?(in|out)\w*(octets|pkts)|_total$", re.IGNORECASE)
_WRAP_ABOVE_PEAK = 2  # how far above the other rows' peak a wrap's rate may be
_SAMPLED_ROWS = 5000


class Rates(NamedTuple):
    """One rate for each row but the first."""

    values: Floats
    wraps: int
    resets: int


def is_counter_name(name: str) -> bool:
    """Whether SNMP or Prometheus keeps this name for running totals."""
    return bool(_COUNTER_NAME.search(name))


def only_grows(values: Floats, least_rises: int) -> bool:
    """Whether values rise like a counter's: a fall is rare, and takes them most of the way down."""
    known = [value for value in values[:_SAMPLED_ROWS] if not math.isnan(value)]
    rises = sum(after > before for before, after in pairwise(known))
    falls = [(before, after) for before, after in pairwise(known) if after < before]
    is_from_the_start = all(after < before / 2 for before, after in falls)
    return rises >= least_rises + 3 * len(falls) and is_from_the_start


def rates_of(totals: Floats, times: Times) -> Rates:
    """The growth a second."""
    seconds, step = times.seconds, usual_step(times.seconds)
    rates = array("d", [math.nan]) * len(totals)
    falls: list[tuple[int, int]] = []
    last = None
    for row, total in enumerate(totals):
        if math.isnan(total) or (last is not None and _is_failed_poll(totals, last, row)):
            continue
        if last is not None:
            elapsed = seconds[row] - seconds[last]
            if elapsed <= 0:
                continue
            if total < totals[last]:
                falls.append((last, row))
            # Where summer time starts, a local clock shows an hour that did not pass.
            elif not (times.are_local and abs(elapsed - step - HOUR_S) < step / 2 < HOUR_S / 4):
                rates[row] = (total - totals[last]) / elapsed
        last = row
    wraps = 0
    if falls:
        peak = max((rate for rate in rates if not math.isnan(rate)), default=0)
        modulus = 2**32 if all(not total >= 2**32 for total in totals) else 2**64
        for before, row in falls:
            rate = (modulus - totals[before] + totals[row]) / (seconds[row] - seconds[before])
            if rate <= _WRAP_ABOVE_PEAK * peak:
                rates[row] = rate
                wraps += 1
    del rates[0]
    return Rates(rates, wraps, len(falls) - wraps)


def _is_failed_poll(totals: Floats, last: int, row: int) -> bool:
    """Some pollers write 0 when they get no answer; the counter then goes on where it was."""
    if totals[row] or not totals[last]:
        return False
    following = (totals[later] for later in range(row + 1, min(row + 100, len(totals))))
    return next((total for total in following if total > 0), 0) >= totals[last]
