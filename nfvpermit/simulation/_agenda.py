"""Simulated time, and the queue in which equal jobs advance together."""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from math import inf
from typing import Any, Generic, TypeVar

Job = TypeVar("Job")

# Events this close, relative to the clock, differ only by rounding and are one instant.
_SAME_INSTANT = 1 + 1e-13
_NO_TIME_S = 1e-18  # so that empty work ends at once at time 0 too


class Agenda:
    """The clock and the events to come.

    Rounding decides the order of the events within an instant, so they should only take note of
    what has happened. `react` is called after the last of them, and then whatever has been put in
    `unsettled`, so that rates are set only once in an instant.
    """

    __slots__ = ("_react", "events", "horizon", "now", "serial", "unsettled")

    def __init__(self, react: Callable[[], None]) -> None:
        self._react = react
        self.now = self.horizon = 0.0
        self.serial = 0
        self.events: list[tuple[float, int, Callable[[Any], None], Any]] = []
        self.unsettled: list[Callable[[], None]] = []

    def at(self, time: float, action: Callable[[Job], None], subject: Job) -> None:
        """Call `action(subject)` at `time`."""
        self.serial += 1
        heappush(self.events, (time, self.serial, action, subject))

    def run(self, until: float = inf) -> None:
        """Run every instant up to the time `until`."""
        events, react, unsettled = self.events, self._react, self.unsettled
        while True:  # Python 3.11 speeds up a running loop only if it has this form
            if not events or events[0][0] > until:
                return
            now, _, action, subject = heappop(events)
            self.now = now
            self.horizon = horizon = now * _SAME_INSTANT + _NO_TIME_S
            action(subject)
            while events and events[0][0] <= horizon:
                _, _, action, subject = heappop(events)
                action(subject)
            react()
            while unsettled:
                unsettled.pop()()


class Lane(Generic[Job]):
    """Jobs that all advance at one rate: processor sharing in virtual time.

    `_served` is the work that a job present from the start would have had, and a job ends when that
    reaches its mark. So a new rate touches no job, however many are waiting.
    """

    __slots__ = ("_alarm", "_marks", "_served", "_since", "agenda", "jobs", "rate")

    def __init__(self, agenda: Agenda) -> None:
        # Each job's entry in `_marks`, oldest job first. One that leaves and comes back may get the
        # same mark again, so only the very entry tells the live one from the stale.
        self.jobs: dict[Job, tuple[float, int, Job]] = {}
        self.rate = 0.0
        self.agenda = agenda
        self._marks: list[tuple[float, int, Job]] = []  # a heap, which may hold removed jobs
        self._served = self._since = 0.0
        self._alarm = inf

    def finish(self, job: Job) -> None:
        """Called when a job has had all its work, and has left the lane."""
        raise NotImplementedError

    def restart(self, job: Job, work: float, start_s: float) -> None:
        """Admit a job to an empty lane, to advance from `start_s` on. Follow with `set_rate`."""
        self._served = self.rate = 0.0  # this keeps the marks small, and so precise
        self._since = start_s
        entry = self.jobs[job] = work, 0, job
        self._marks = [entry]

    def add(self, job: Job, work: float) -> None:
        """Admit a job. Follow this with `set_rate`, even if the rate stays."""
        agenda = self.agenda
        if self.jobs:
            work += self._served + self.rate * (agenda.now - self._since)
            agenda.serial += 1
            entry = self.jobs[job] = work, agenda.serial, job
            heappush(self._marks, entry)
        else:
            self._served, self._since = 0.0, agenda.now
            entry = self.jobs[job] = work, 0, job
            self._marks = [entry]

    def remove(self, job: Job) -> float:
        """Take a job out early, and return the work it has left."""
        return self._left_of(self.jobs.pop(job)[0])

    def remove_newest(self) -> tuple[Job, float]:
        """Take out the job that came last, and return it with the work it has left."""
        job, (mark, _, _) = self.jobs.popitem()
        return job, self._left_of(mark)

    def _left_of(self, mark: float) -> float:
        """The work left to a job just removed. Its mark stays until stale ones are the most."""
        left = mark - self._served - self.rate * max(self.agenda.now - self._since, 0.0)
        if len(self._marks) > 2 * len(self.jobs) + 16:
            self._marks[:] = self.jobs.values()
            heapify(self._marks)
        return max(left, 0.0)

    def set_rate(self, rate: float) -> None:
        """Give every job `rate` units of work a second from now on."""
        agenda = self.agenda
        now, since = agenda.now, self._since
        if now > since:
            self._served += self.rate * (now - since)
            self._since = since = now
        self.rate = rate
        if self.jobs and rate:
            # A removed job at the top only makes the alarm early, and `_ring` then sets it again.
            due = since + (self._marks[0][0] - self._served) / rate
            if due < self._alarm:
                self._alarm = due = due if due > now else now
                agenda.serial += 1
                heappush(agenda.events, (due, agenda.serial, self._ring, due))

    def _ring(self, alarm: float) -> None:
        if alarm != self._alarm:
            return
        self._alarm = inf
        jobs, marks = self.jobs, self._marks
        while jobs and self.rate:
            mark, _, job = entry = marks[0]
            if jobs.get(job) is not entry:
                heappop(marks)
                continue
            due = self._since + (mark - self._served) / self.rate
            if due > self.agenda.horizon:
                self._alarm = due
                self.agenda.at(due, self._ring, due)
                return
            heappop(marks)
            del jobs[job]
            self.finish(job)
