"""Which policies a replay runs, on which rows, and what it concludes."""

from collections.abc import Sequence
from dataclasses import dataclass

from nfvpermit._common.errors import InputError
from nfvpermit.allocation import POLICIES, Score
from nfvpermit.cli._output import progress, warn
from nfvpermit.cli.replay.recommend import Recommendation, recommend
from nfvpermit.cli.replay.study import Study

DEFAULT_POLICY = "nfvpermit"
USUAL_POLICIES = ("static", "nfvpermit", "exact", "forecast")  # the others are only for comparison
LONG_TRACE_ROWS = 5000
SAMPLE_ROWS = 1500


@dataclass(frozen=True)
class Comparison:
    """`scores` are of the whole trace. On a long one, `sampled` has each usual policy's ANSV."""

    scores: dict[str, Score]
    sampled: dict[str, float]
    recommendation: Recommendation


def compare(
    study: Study, asked: Sequence[str], *, wants_all: bool, in_use: str, most_ways: int | None
) -> Comparison:
    """Score the policies that were `asked` for, else all, else the usual ones."""
    usual = [name for name in POLICIES if name in (*USUAL_POLICIES, in_use)]
    names = _feasible(study, asked or (POLICIES if wants_all else usual), asked=bool(asked))
    sampled: dict[str, float] = {}
    scores: dict[str, Score] = {}
    with progress("Replaying") as advance:
        # Learning depends on all that came before, so no sample can stand for it.
        if study.rows > LONG_TRACE_ROWS and not (asked or wants_all or study.scores_loss):
            sample = study.sample(SAMPLE_ROWS)
            sampled = {name: sample.ansv(name, study.pool.ways) for name in names}
            names = [in_use if in_use in names else DEFAULT_POLICY]
        for name in names:
            scores[name] = study.score(name, lambda done: advance(len(scores) + done, len(names)))
        ansv = sampled or {name: s.ansv for name, s in scores.items() if asked or name in usual}
        return Comparison(scores, sampled, recommend(study, ansv, in_use, most_ways))


def _feasible(study: Study, policies: Sequence[str], *, asked: bool) -> list[str]:
    """The policies that can finish. One that cannot is an error only if it was asked for."""
    able = []
    for name in dict.fromkeys(policies):
        try:
            study.check_size(name)
            able.append(name)
        except InputError as error:
            if asked or name != "approx":
                raise
            warn(f"left out {name}: {error}")
    return able
