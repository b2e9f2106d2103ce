"""The VNFs that the config and the options describe together, each with a usable profile."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from nfvpermit._common.errors import InputError, quoted
from nfvpermit.allocation import Profile
from nfvpermit.cli._output import note
from nfvpermit.cli.replay.vnfs import Vnf, combine, with_truth

if TYPE_CHECKING:  # a replay without --config is spared the daemon's imports
    from nfvpermit.cli.replay.daemon_config import DaemonConfig


def gather_vnfs(
    named: list[Vnf],
    daemon: "DaemonConfig | None",
    profiles: Mapping[str, Profile],
    true_table: Mapping[str, Profile] | None,
) -> list[Vnf]:
    """All VNFs. If any option asks for packet loss, each has a `truth`; otherwise none has."""
    vnfs = combine(daemon.vnfs() if daemon else [], named)
    if not vnfs:
        raise InputError("there is no VNF to replay; add --vnf COLUMN=PROFILE")
    scores_loss = true_table is not None or any(v.learns or "truth" in v.terms for v in named)
    completed: list[Vnf] = []
    problems: list[str] = []
    for vnf in vnfs:
        try:
            if true_table is not None or "truth" in vnf.terms:
                vnf = with_truth(vnf, true_table or profiles)
            if true_table is not None and vnf.profile and not vnf.truth:
                note(f"the true table lacks {quoted(vnf.name)}, so its own profile counts as true")
            vnf = _with_profile(vnf, daemon, scores_loss)
            completed.append(daemon.placed(vnf) if daemon else vnf)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    if not scores_loss and (learning := [v.name for v in vnfs if v.profile and v.learns]):
        note(f"{', '.join(learning)}: learning is replayed only with --true-profiles")
    return completed


def _with_profile(vnf: Vnf, daemon: "DaemonConfig | None", scores_loss: bool) -> Vnf:
    known = vnf.truth or vnf.profile or (daemon.learnt_profile(vnf.column) if daemon else None)
    if known is None and daemon:
        raise InputError(
            f"{quoted(vnf.name)} has no profile, and nothing learnt of it was found; let the "
            f"daemon learn first, or name a profile with --vnf {vnf.column}=PROFILE"
        )
    if known is None:
        raise InputError(
            f"{quoted(vnf.name)} learns, so replay must know how it really behaves; add "
            f",truth=PROFILE to its --vnf, or give --true-profiles with a profile of its name"
        )
    return replace(vnf, truth=known) if scores_loss else replace(vnf, profile=known)
