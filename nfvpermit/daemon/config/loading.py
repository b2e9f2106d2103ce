"""Reads a config and the files that it names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path

from nfvpermit._common.documents import check_version, read_toml
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import KeyPath, Problem, salvage
from nfvpermit.allocation import Profile, load_profiles
from nfvpermit.allocation.internal import Column
from nfvpermit.daemon.config.host_cpus import spell_out_cpu_lists
from nfvpermit.daemon.config.settings import CONFIG_VERSION, Settings, VnfSettings
from nfvpermit.daemon.config.validation import find_problems
from nfvpermit.daemon.ingress.traces import load_columns
from nfvpermit.daemon.roster import Roster, Terms, Vnf
from nfvpermit.host.selection import Selection
from nfvpermit.host.site import Site
from nfvpermit.prediction import Model, bundled_models, load_model


@dataclass(frozen=True)
class Config:
    """A config without mistakes, with its tables, models and traces loaded."""

    path: Path
    folder: Path
    settings: Settings
    profiles: Mapping[str, Profile]
    models: Mapping[str, Model]
    traces: Mapping[str, Sequence[float]]  # by VNF
    bundled: frozenset[str] = frozenset()  # the profiles that come from the bundled table
    written_at: float | None = None  # a process that started later cannot be the one in `pid`

    @cached_property
    def roster(self) -> Roster:
        """The `[[vnf]]` sections, in the order of the file."""
        return Roster(tuple(map(self._resolve, self.settings.vnf)))

    @property
    def vnfs(self) -> tuple[Vnf, ...]:
        """The VNFs of `roster`."""
        return self.roster.vnfs

    def _resolve(self, vnf: VnfSettings) -> Vnf:
        terms = {key.name: getattr(vnf, key.name) for key in fields(Terms)}
        terms["learn"] = self.settings.learns(vnf)
        if vnf.loss_budget is None:
            terms["loss_budget"] = self.settings.loss_budget
        return Vnf(
            name=vnf.name,
            selector=vnf.selector(self.folder, self.written_at),
            ingress=vnf.ingress,
            profile=self.profiles.get(vnf.profile or ""),
            profile_is_bundled=vnf.profile in self.bundled,
            terms=Terms(**terms),
        )


def load_config(path: Path, *, need_profiles: bool = True, site: Site | None = None) -> Config:
    """Load a config, or raise an InputError with all of its mistakes and those of its files.

    Without `need_profiles`, a VNF may name a profile that has yet to be measured. In a CPU list,
    `N` is the last CPU of `site`, or else of this machine.
    """
    data = read_toml(path)
    written_at = path.stat().st_mtime if path.is_file() else None
    check_version(data, path, newest=CONFIG_VERSION, kind="config")
    if site:
        spell_out_cpu_lists(data, site)
    salvaged, mistyped = salvage(data, Settings)
    settings = salvaged or Settings()
    folder = path.absolute().parent
    in_files: list[str] = []
    own = _load_own_profiles(settings, folder, in_files) if need_profiles else None
    bundled = load_profiles() if settings.profiles is None or settings.bundled_profiles else {}
    profiles = None if own is None else bundled | own
    models = _load_models(settings, folder, in_files)
    traces = _load_traces(settings, folder)
    if any(problem.path in (("profiles",), ("bundled_profiles",)) for problem in mistyped):
        profiles = None
    found = find_problems(settings, folder, profiles, models, traces)
    problems = [*map(_with_section_hint, mistyped)] + [
        problem
        for problem in map(mistyped.locate, found)
        if not any(_explains(earlier.path, problem.path) for earlier in mistyped)
    ]
    if problems or in_files:
        raise InputError(*(problem.describe(path) for problem in problems), *in_files)
    only_bundled = frozenset(profiles or ()).difference(own or ())
    rates = {vnf: column.gbps for vnf, column in (traces or {}).items()}
    return Config(
        path, folder, settings, profiles or {}, models or {}, rates, only_bundled, written_at
    )


def _with_section_hint(problem: Problem) -> Problem:
    """A top-level key that is added at the end of a TOML file lands in its last section."""
    *section, key = problem.path or ("",)
    if section and key in Settings.__struct_fields__ and problem.message.startswith("unknown key"):
        return Problem(problem.path, "belongs at the top; move it above the first [section]")
    return problem


def _explains(mistyped: KeyPath, other: KeyPath) -> bool:
    """True if the later error was caused by a value that was already rejected."""
    if len(other) == 2 and other[0] == "vnf":  # that it names no CPUs or processes
        return mistyped[:2] == other and mistyped[-1] in Selection.__struct_fields__
    if other == ("vnf",) and mistyped[:1] == ("discover",):  # that nothing is defined
        return True
    return mistyped[: len(other)] == other


def _load_own_profiles(
    settings: Settings, folder: Path, problems: list[str]
) -> dict[str, Profile] | None:
    try:
        return {} if settings.profiles is None else load_profiles(folder / settings.profiles)
    except InputError as error:
        problems.extend(error.problems)
        return None


def _load_traces(settings: Settings, folder: Path) -> dict[str, Column] | None:
    """Each file is read once. Only a mistake is worth reading it again, to name each VNF."""
    try:
        return load_columns({vnf.name: vnf.ingress for vnf in settings.vnf if vnf.ingress}, folder)
    except InputError:
        return None


def _load_models(settings: Settings, folder: Path, problems: list[str]) -> dict[str, Model] | None:
    own: dict[str, Model] = {}
    known_problems = len(problems)
    for file in settings.models:
        try:
            model = load_model(folder / file)
        except InputError as error:
            problems.extend(error.problems)
            continue
        if own.setdefault(model.name, model) is not model:
            problems.append(f"{folder / file}: a second model named {quoted(model.name)}; drop one")
    return bundled_models() | own if len(problems) == known_problems else None
