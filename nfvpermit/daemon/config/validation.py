"""The mistakes in a config that need no host to be seen."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from nfvpermit._common.errors import quoted, suggestion
from nfvpermit._common.schema import KeyPath, Problem
from nfvpermit.allocation import POLICIES, Profile, load_profiles
from nfvpermit.allocation.internal import Column
from nfvpermit.daemon.config.discover import discover_problems
from nfvpermit.daemon.config.settings import Settings, VnfSettings
from nfvpermit.daemon.ingress import ingress_problems
from nfvpermit.prediction import Model
from nfvpermit_drivers.cpu_lists import format_cpu_list

MAX_NAME_BYTES = 128
LEARN = "learn"  # as a label, in place of a profile's name


def _within(path: KeyPath, problems: list[Problem]) -> Iterator[Problem]:
    return (Problem(path + problem.path, problem.message) for problem in problems)


def find_problems(
    settings: Settings,
    folder: Path,
    profiles: Mapping[str, Profile] | None,
    models: Mapping[str, Model] | None,
    traces: Mapping[str, Column] | None,
) -> Iterator[Problem]:
    """Every mistake. Each mapping is None where its files could not be read."""
    if settings.policy not in POLICIES:
        yield _unknown(("policy",), settings.policy, dict.fromkeys(POLICIES))
    partitions = settings.backend != "none"
    if partitions and not (settings.vnf or settings.discover or settings.scheduler.enabled):
        remedy = 'add a [[vnf]] or [[discover]] section, or set backend = "none"'
        yield Problem(("vnf",), f"none is defined; {remedy}")
    yield from _within(("discover",), list(discover_problems(settings.discover, folder)))
    yield from _flavor_problems(settings, profiles)
    yield from _within(("api",), settings.api.problems(folder))
    yield from _within(("metrics",), settings.metrics.problems())
    yield from _within(("scheduler",), settings.scheduler.problems(folder))
    for index, vnf in enumerate(settings.vnf):
        found = [
            *_name_problems(vnf),
            *_selection_problems(vnf, folder),
            *_ingress_problems(vnf, folder, partitions, traces is None),
            *_unit_problems(vnf, profiles or {}, traces or {}),
            *_rate_problems(vnf, profiles, partitions, settings.learns(vnf)),
            *_model_problems(vnf, models),
        ]
        yield from _within(("vnf", index), found)
    yield from _clashes(settings.vnf, folder)


def _unknown(path: KeyPath, name: str, known: Mapping[str, object]) -> Problem:
    return Problem(path, f"{quoted(name)} is not known; {suggestion(name, known)}")


def _name_problems(vnf: VnfSettings) -> Iterator[Problem]:
    if not vnf.name.strip():
        yield Problem(("name",), 'missing; give one, such as name = "edge-fw"')
    elif "/" in vnf.name or not vnf.name.isprintable() or len(vnf.name.encode()) > MAX_NAME_BYTES:
        yield Problem(
            ("name",),
            f"{quoted(vnf.name)} cannot name a resctrl group; use at most {MAX_NAME_BYTES} bytes, "
            "without '/' or control characters",
        )


def _selection_problems(vnf: VnfSettings, folder: Path) -> Iterator[Problem]:
    keys = vnf.chosen_keys()
    if not keys:
        yield Problem((), "says nothing of where it runs; give cpus, pid, pidfile, cgroup or unit")
    elif len(keys) > 1:
        yield Problem((keys[-1],), f"{' and '.join(keys)} are all given; keep one")
    try:
        if vnf.selector(folder).cpus == frozenset():
            yield Problem(("cpus",), 'names no CPU; give a list such as "2-3,6"')
    except ValueError as error:
        yield Problem(("cpus",), str(error))


def _ingress_problems(
    vnf: VnfSettings, folder: Path, partitions: bool, read_trace: bool
) -> Iterator[Problem]:
    if vnf.ingress is not None:
        yield from _within(
            ("ingress",), ingress_problems(vnf.ingress, folder, read_trace=read_trace)
        )
    elif partitions:
        yield Problem(("ingress",), 'missing; give one, such as ingress = { interface = "eth0" }')


def _unit_problems(
    vnf: VnfSettings, profiles: Mapping[str, Profile], traces: Mapping[str, Column]
) -> Iterator[Problem]:
    profile, column = profiles.get(vnf.profile or ""), traces.get(vnf.name)
    if profile and column and column.by_packets and not profile.by_packets:
        yield Problem(
            ("ingress", "column"),
            f"{quoted(column.title)} is in packets a second, but the profile "
            f"{quoted(profile.name)} is in Gbps; use the trace's bits or bytes, or a profile table "
            "with rate_mpps",
        )


def _rate_problems(
    vnf: VnfSettings, profiles: Mapping[str, Profile] | None, partitions: bool, learns: bool
) -> Iterator[Problem]:
    if vnf.sla_gbps is not None and vnf.min_gbps > vnf.sla_gbps:
        yield Problem(
            ("min_gbps",), f"{vnf.min_gbps:g} is above sla_gbps, {vnf.sla_gbps:g}; lower it"
        )
    if profiles is None:
        return
    if vnf.profile is None:
        if partitions and not learns:
            yield Problem(("profile",), "missing; name one, or remove `learn = false` to learn it")
    elif vnf.profile not in profiles:
        yield Problem(
            ("profile",), no_such_profile(vnf.profile, profiles, "Leave `profile` out to learn it")
        )
    elif not learns and vnf.min_gbps > (top := profiles[vnf.profile].top_gbps):
        yield Problem(
            ("min_gbps",),
            f"{vnf.min_gbps:g} is above the maximum rate of the profile {quoted(vnf.profile)}; "
            f"use {top:g} or less",
        )


def no_such_profile(name: str, profiles: Mapping[str, Profile], how_to_learn: str) -> str:
    """The message for a profile that is not in the table, with the likeliest remedy."""
    if name in load_profiles():
        return (
            f"{quoted(name)} is only in the bundled table, which `profiles` replaces; set "
            "bundled_profiles = true to use both tables"
        )
    if (remedy := suggestion(name, profiles)).startswith("did you mean"):
        return f"No profile {quoted(name)}. D{remedy[1:]}"
    return (
        f"No profile {quoted(name)}. {how_to_learn}, or measure it with `nfvpermit profile table`."
    )


def _flavor_problems(
    settings: Settings, profiles: Mapping[str, Profile] | None
) -> Iterator[Problem]:
    for index, section in enumerate(settings.discover):
        for flavor, name in section.flavors.items():
            if profiles is not None and name != LEARN and name not in profiles:
                message = no_such_profile(name, profiles, f"Use {LEARN!r} to learn it")
                yield Problem(("discover", index, "flavors", flavor), message)


def _model_problems(vnf: VnfSettings, models: Mapping[str, Model] | None) -> Iterator[Problem]:
    if vnf.model is not None and models is not None and vnf.model not in models:
        yield _unknown(("model",), vnf.model, models)


def _clashes(vnfs: tuple[VnfSettings, ...], folder: Path) -> Iterator[Problem]:
    """A name, CPU or process that two VNFs both claim."""
    claimed: dict[tuple[str, object], int] = {}
    for index, vnf in enumerate(vnfs):
        for key in ("name", "pid", "pidfile", "cgroup", "unit"):
            value = getattr(vnf, key)
            if value and (first := claimed.setdefault((key, value), index)) != index:
                yield Problem(
                    ("vnf", index, key), f"vnf[{first}] has {quoted(value)} too; change one"
                )
        try:
            cpus = vnf.selector(folder).cpus or frozenset()
        except ValueError:
            continue
        owners = {cpu: claimed.setdefault(("cpus", cpu), index) for cpu in cpus}
        for first in sorted(set(owners.values()) - {index}):
            shared = format_cpu_list(cpu for cpu, owner in owners.items() if owner == first)
            yield Problem(
                ("vnf", index, "cpus"),
                f"vnf[{first}] has CPU {shared} too, and a CPU can be in one group only; "
                "give each VNF its own CPUs, or choose them by pid, cgroup or unit",
            )
