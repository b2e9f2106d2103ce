"""The resctrl backend: our groups, their values, CPUs and threads."""

import errno
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

from nfvpermit_drivers.cpu_lists import format_cpu_list, format_cpu_mask, parse_cpu_list
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.file_access import Files, read_optional
from nfvpermit_drivers.rdt import (
    DEFAULT_GROUP,
    GROUP_PREFIX,
    LOCK_PATIENCE_S,
    BandwidthUnit,
    Capabilities,
    ForeignGroup,
    Setting,
    Usage,
)
from nfvpermit_drivers.resctrl.discovery import (
    bandwidths_of_groups,
    discover,
    estimate_amd_maximum,
    parse_group,
)
from nfvpermit_drivers.resctrl.monitoring import Monitors
from nfvpermit_drivers.resctrl.mount import Mount
from nfvpermit_drivers.resctrl.schemata import (
    BANDWIDTH_LINE,
    L3_LINES,
    Values,
    format_schemata,
    settings_of,
)
from nfvpermit_drivers.topology import ONLINE_FILE

# The folder above the mount point: it is one for the whole host, its lock ends with its holder,
# and holding it neither keeps resctrl from being unmounted nor is lost when that happens.
CLAIM_FOLDER = "/sys/fs"
_PAGE_SIZE = 4096  # the longest command that the kernel takes
_DOMAINS_A_WRITE = 64
_TEXTS_REMEMBERED = 256

T = TypeVar("T")


class ResctrlBackend:
    """`rdt.Backend` on a host's resctrl files, real or mock."""

    def __init__(self, files: Files, notes: tuple[str, ...] = ()) -> None:
        self._notes = notes
        self._files = files
        self._mount = Mount(files)
        self._release_claim: Callable[[], None] | None = None
        self._amd_maximum = 0
        self._is_settling = False
        # Most ticks read the same text as the one before.
        self._parse_settings = lru_cache(_TEXTS_REMEMBERED)(self._settings_in)
        self._parse_cpus = lru_cache(_TEXTS_REMEMBERED)(parse_cpu_list)
        self._discover()

    @property
    def capabilities(self) -> Capabilities:
        return self._capabilities

    def refresh(self) -> bool:
        is_new, before = self._host_stamp() != self._stamp, self._capabilities
        if not (is_new or self._is_settling):
            return False
        self._mount.locate()
        self._discover()
        # A CPU is listed as online before its cache and its domain appear, so look once more.
        self._is_settling = is_new or self._capabilities != before
        return self._is_settling

    def claim(self) -> None:
        if self._release_claim:
            return
        shown = self._files.shown(CLAIM_FOLDER)
        try:
            self._release_claim = self._files.lock(CLAIM_FOLDER)
        except BlockingIOError:
            raise DriverError(
                f"another nfvpermit is already managing this host (it holds the lock on {shown}); "
                "stop it first, as with systemctl stop nfvpermit",
                errno.EBUSY,
            ) from None
        except OSError as error:
            raise DriverError(f"cannot lock {shown}: {error.strerror}", error.errno) from None

    def locked(
        self, *, shared: bool = False, patience_s: float = LOCK_PATIENCE_S
    ) -> AbstractContextManager[None]:
        return self._mount.locked(shared=shared, patience_s=patience_s)

    def groups(self) -> list[str]:
        folders = self._mount.control_groups()
        return [folder.removeprefix(GROUP_PREFIX) for folder in folders if _is_ours(folder)]

    def foreign_groups(self) -> list[ForeignGroup]:
        return self._describe(name for name in self._mount.control_groups() if not _is_ours(name))

    def create(self, group: str) -> None:
        with self.locked():
            self._mount.mkdir(self._folder(group))
            self._learn_maximum()

    def remove(self, group: str) -> None:
        with self.locked():
            self._mount.rmdir(self._folder(group))

    def read(self, group: str) -> dict[int, Setting]:
        return self._read_settings(self._prefix(group) + "schemata")

    def write(self, group: str, settings: Mapping[int, Setting]) -> None:
        self._write_checked(group, self._lines_of(settings), self._send_values)

    def cpus(self, group: str) -> frozenset[int]:
        return self._read_cpus(self._prefix(group))

    def set_cpus(self, group: str, cpus: Iterable[int]) -> None:
        wanted = frozenset(cpus)
        with self.locked():
            self._send_cpus(group, wanted)
            if (found := self.cpus(group)) != wanted:
                listed = repr(format_cpu_list(found)), repr(format_cpu_list(wanted))
                raise self._mismatch(group, "cpus_list", *listed)

    def threads(self, group: str) -> frozenset[int]:
        return self._read_threads(self._prefix(group))

    def add_threads(self, group: str, threads: Iterable[int]) -> None:
        for thread in sorted(threads):
            try:
                if thread > 0:  # 0 would move the caller
                    self._send_thread(group, thread)
            except DriverError as error:
                if error.errno != errno.ESRCH:
                    raise

    def usage(self, group: str, domains: Iterable[int] | None = None) -> dict[int, Usage]:
        return self._monitors.usage(self._prefix(group), domains)

    def default_values(self) -> dict[str, dict[int, int]]:
        return self._values(DEFAULT_GROUP)

    def restore_default(self, values: Mapping[str, Mapping[int, int]]) -> None:
        with self.locked():
            changed = {
                line: {d: v for d, v in values.get(line, {}).items() if now.get(d, v) != v}
                for line, now in self.default_values().items()
            }
            self._write_checked(DEFAULT_GROUP, changed, self._write_schemata)

    def close(self) -> None:
        if self._release_claim:
            self._release_claim()
            self._release_claim = None

    def _discover(self) -> None:
        stamp = self._host_stamp()
        found = discover(self._mount)
        self._capabilities = replace(found, notes=found.notes + self._notes)
        self._mount.check_writable()
        self._cache_lines = [line for line in self.default_values() if line in L3_LINES] or ["L3"]
        self._monitors = Monitors(self._mount)
        self._learn_maximum()
        self._stamp = stamp  # last, so that the next refresh repeats a discovery that failed

    def _host_stamp(self) -> Hashable:
        try:
            return self._mount.stamp(), read_optional(self._files, ONLINE_FILE)
        except OSError:
            return None

    def _learn_maximum(self) -> None:
        """No file states AMD's largest bandwidth value, but a new group shows it."""
        bandwidth = self._capabilities.bandwidth
        if bandwidth and bandwidth.unit is BandwidthUnit.EIGHTH_GB_S:
            seen = [self._amd_maximum, bandwidth.unthrottled, *bandwidths_of_groups(self._mount)]
            self._amd_maximum = estimate_amd_maximum(seen)
            exact = replace(bandwidth, unthrottled=self._amd_maximum)
            self._capabilities = replace(self._capabilities, bandwidth=exact)

    def _folder(self, group: str) -> str:
        if not group or "/" in group or "\n" in group or "\0" in group:
            raise DriverError(f"{group!r} cannot name a resctrl group", errno.EINVAL)
        return GROUP_PREFIX + group

    def _prefix(self, group: str) -> str:
        return "" if group == DEFAULT_GROUP else self._folder(group) + "/"

    def _describe(self, folders: Iterable[str]) -> list[ForeignGroup]:
        found = []
        for folder in folders:
            prefix = folder + "/"
            settings = _unless_gone(self._read_settings, prefix + "schemata")
            if settings is None:  # its owner may remove it at any moment
                continue
            mode = (_unless_gone(self._mount.read, prefix + "mode") or "").strip()
            cpus = _unless_gone(self._read_cpus, prefix) or frozenset()
            threads = _unless_gone(self._read_threads, prefix) or frozenset()
            if mode == "pseudo-locked":  # it lists the CPUs that share its cache, but holds none
                found.append(ForeignGroup(folder, settings, True, frozenset(), threads, False))
            else:
                found.append(ForeignGroup(folder, settings, mode == "exclusive", cpus, threads))
        return found

    def _settings_in(self, path: str, text: str) -> dict[int, Setting]:
        return settings_of(parse_group(self._mount, path, text))

    def _read_settings(self, path: str) -> dict[int, Setting]:
        return dict(self._parse_settings(path, self._mount.read(path)))

    def _read_cpus(self, prefix: str) -> frozenset[int]:
        return self._parse_cpus(self._mount.read(prefix + "cpus_list"))

    def _read_threads(self, prefix: str) -> frozenset[int]:
        return frozenset(map(int, self._mount.read(prefix + "tasks").split()))

    def _values(self, group: str) -> Values:
        path = self._prefix(group) + "schemata"
        return parse_group(self._mount, path, self._mount.read(path))

    def _lines_of(self, settings: Mapping[int, Setting]) -> Values:
        masks = {d: s.mask for d, s in settings.items() if s.mask is not None}
        bandwidths = {d: s.bandwidth for d, s in settings.items() if s.bandwidth is not None}
        lines = {**dict.fromkeys(self._cache_lines, masks), BANDWIDTH_LINE: bandwidths}
        return {line: by_domain for line, by_domain in lines.items() if by_domain}

    def _write_checked(
        self, group: str, lines: Values, send: Callable[[str, Values], None]
    ) -> None:
        wanted = {line: by_domain for line, by_domain in lines.items() if by_domain}
        if not wanted:
            return
        known = self._capabilities.domains
        # The kernel refuses this too, but gives "ok" as its reason.
        if unknown := {domain for line in wanted.values() for domain in line} - known.keys():
            raise DriverError(
                f"this host has no domain {min(unknown)}; its ids are {format_cpu_list(known)}",
                errno.EINVAL,
            )
        with self.locked():
            send(group, wanted)
            self._read_back(group, wanted)

    def _read_back(self, group: str, wanted: Values) -> None:
        found = self._values(group)
        bandwidth = self._capabilities.bandwidth
        for line, by_domain in wanted.items():
            rounding = bandwidth.step if bandwidth and line == BANDWIDTH_LINE else 1
            now = found.get(line, {})
            for domain, value in by_domain.items():
                if not 0 <= now.get(domain, -1) - value < rounding:
                    texts = (format_schemata({line: values}).strip() for values in (now, by_domain))
                    raise self._mismatch(group, "schemata", *texts)

    def _mismatch(self, group: str, name: str, found: str, wanted: str) -> DriverError:
        return DriverError(
            f"{self._mount.shown(self._prefix(group) + name)} reads {found} just after {wanted} "
            "was written; stop any other program that changes it",
            errno.EIO,
        )

    def _write_schemata(self, group: str, values: Values) -> None:
        domains = sorted({domain for by_domain in values.values() for domain in by_domain})
        for start in range(0, len(domains), _DOMAINS_A_WRITE):
            batch = domains[start : start + _DOMAINS_A_WRITE]
            part = {line: {d: on[d] for d in batch if d in on} for line, on in values.items()}
            self._mount.write(self._prefix(group) + "schemata", format_schemata(part))

    # The pqos backend sends these three through libpqos instead.

    def _send_values(self, group: str, values: Values) -> None:
        self._write_schemata(group, values)

    def _send_cpus(self, group: str, cpus: frozenset[int]) -> None:
        name, text = "cpus_list", format_cpu_list(cpus)
        if len(text) >= _PAGE_SIZE:
            name, text = "cpus", format_cpu_mask(cpus)
        self._mount.write(self._prefix(group) + name, text + "\n")

    def _send_thread(self, group: str, thread: int) -> None:
        self._mount.write(self._prefix(group) + "tasks", f"{thread}\n")


def _unless_gone(read: Callable[[str], T], path: str) -> T | None:
    try:
        return read(path)
    except DriverError as error:
        if error.errno not in (errno.ENOENT, errno.ENODEV):
            raise
        return None


def _is_ours(folder: str) -> bool:
    return folder.startswith(GROUP_PREFIX) and folder != GROUP_PREFIX
