"""What the acceptance check's figures show, allowing for their noise. Only computes."""

import math
from collections.abc import Sequence
from enum import Enum
from statistics import fmean, stdev
from typing import NamedTuple

MIN_ROUNDS = 3
_LEAST_HARM = 0.05
_SURE = 3.0  # standard errors


class Round(NamedTuple):
    """The victim's rate under each condition, measured close together in time."""

    alone: float
    noisy: float
    isolated: float


class Outcome(Enum):
    """How the check ended."""

    PASSED = "passed"
    FAILED = "failed"
    INCONCLUSIVE = "inconclusive"
    MOCK = "mock"


class Verdict(NamedTuple):
    """An outcome, and the sentence that explains it."""

    outcome: Outcome
    reason: str


def judge(rounds: Sequence[Round], *, on_mock: bool) -> Verdict:
    """Isolation passes if it surely wins back over half of what the neighbour surely takes."""
    if on_mock:
        return Verdict(
            Outcome.MOCK,
            "a mock accepts the settings but partitions no cache, so no effect is to be expected",
        )
    if len(rounds) < MIN_ROUNDS:
        reason = f"noise cannot be told from an effect in fewer than {MIN_ROUNDS} --rounds"
        return Verdict(Outcome.INCONCLUSIVE, reason)
    alone, noisy, isolated = map(fmean, zip(*rounds, strict=True))
    harm = 1 - noisy / alone
    if harm < _LEAST_HARM or _sign([each.alone - each.noisy for each in rounds]) <= 0:
        return Verdict(
            Outcome.INCONCLUSIVE,
            "the neighbour did no clear harm, so there was nothing to win back; "
            "try a quieter host, more --rounds, or another --cache-mbyte",
        )
    recovered = max(isolated - noisy, 0) / (alone - noisy)
    figures = (
        f"the neighbour cost the victim {harm:.0%}, and isolation won back {recovered:.0%} of it"
    )
    match _sign([each.isolated - (each.alone + each.noisy) / 2 for each in rounds]):
        case 1:
            return Verdict(Outcome.PASSED, figures)
        case -1:
            return Verdict(Outcome.FAILED, f"{figures}; it should win back over half")
    return Verdict(Outcome.INCONCLUSIVE, f"{figures}, too near half for the noise; add --rounds")


def _sign(differences: Sequence[float]) -> int:
    """1 or -1 if the mean is surely above or below zero, and otherwise 0."""
    mean, margin = fmean(differences), _SURE * stdev(differences) / math.sqrt(len(differences))
    return (mean > margin) - (mean < -margin)
