"""Putting the rows of a trace in the order of their times."""

import operator
from array import array

from nfvpermit._common.times import HOUR_S, Floats, Times, steps, usual_step

_MAX_POLL_DELAY_S = 60


def put_in_order(times: Times, columns: list[Floats]) -> str | None:
    """Sort the times and their columns in place. Returns what was done, if anything."""
    seconds, done = times.seconds, None
    if min(steps(seconds), default=0) >= 0:
        return None
    if sum(step < 0 for step in steps(seconds)) > sum(step > 0 for step in steps(seconds)):
        for column in (seconds, *columns):
            column.reverse()
        done = "the rows are newest first, and were sorted by time"
    backward = [index for index, step in enumerate(steps(seconds), 1) if step < 0]
    if not backward:
        return done
    if times.are_local and len(backward) == 1 and _is_clock_change(seconds, backward[0]):
        for index in range(backward[0], len(seconds)):
            seconds[index] += HOUR_S
        return (
            done or "the clock goes back an hour once, which was taken for the end of summer time"
        )
    order = sorted(range(len(seconds)), key=seconds.__getitem__)
    ordered = array("d", map(seconds.__getitem__, order))
    if operator.countOf(steps(ordered), 0) > len(seconds) / 10:
        return (
            done or "the times start again, as in runs that were joined; the file's order is kept"
        )
    for column in (seconds, *columns):
        column[:] = array("d", map(column.__getitem__, order))
    return "the rows are out of order, and were sorted by time"


def _is_clock_change(seconds: Floats, index: int) -> bool:
    step = usual_step(seconds)
    error_s = abs(seconds[index] + HOUR_S - seconds[index - 1] - step)
    is_an_hour = error_s < min(step / 2, _MAX_POLL_DELAY_S)
    return is_an_hour and seconds[index] >= seconds[0]
