"""The resctrl backend: our groups, their values, CPUs and threads."""

import errno
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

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
from nfvpermit_drivers.resctrl import foreign, locks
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
from nfvpermit_drivers.resctrl.watch import Watch
from nfvpermit_drivers.topology import ONLINE_FILE

# It rises with each hotplug, so it also tells of a CPU that has left and returned.
_DEVICE_EVENTS_FILE = "/sys/kernel/uevent_seqnum"
_PAGE_SIZE = 4096  # the longest command that the kernel takes
_DOMAINS_A_WRITE = 64
_MPAM_ROUNDING = 2  # percent; MPAM keeps a binary fraction, so 10 may read back as 9


class ResctrlBackend:
    """`rdt.Backend` on a host's resctrl files. They have no `root` if they are only in memory."""

    def __init__(self, files: Files, root: Path | None = None, notes: tuple[str, ...] = ()) -> None:
        self._root = root
        self._watch: Watch | None = None
        self._device_events: str | None = None
        self._notes = notes
        self._files = files
        self._mount = Mount(files)
        self._release_claim: Callable[[], None] | None = None
        self._amd_maximum = 0
        self._is_settling = False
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

    def may_have_changed(self) -> bool:
        if self._root is None:
            return True
        self._watch = self._watch or Watch()
        before, self._device_events = self._device_events, self._read_device_events()
        if not (self._watch.saw_change() or before != self._device_events):
            return False
        self._watch.follow(map(self._mount.shown, self._every_folder()))
        return True

    def claim(self) -> None:
        if self._release_claim:
            return
        if self._root:
            self._release_claim = locks.claim_host(self._root)
            return
        try:
            self._release_claim = self._files.lock(locks.CLAIM_FILE)
        except BlockingIOError:
            raise locks.already_claimed(locks.CLAIM_FILE) from None

    def locked(
        self, *, shared: bool = False, patience_s: float = LOCK_PATIENCE_S
    ) -> AbstractContextManager[None]:
        return self._mount.locked(shared=shared, patience_s=patience_s)

    def groups(self) -> list[str]:
        folders = self._mount.control_groups()
        return [folder.removeprefix(GROUP_PREFIX) for folder in folders if _is_ours(folder)]

    def foreign_groups(self) -> list[ForeignGroup]:
        return self._describe(name for name in self._mount.control_groups() if not _is_ours(name))

    def monitoring_groups(self, group: str) -> list[ForeignGroup]:
        return foreign.monitoring_groups(self._mount, self._prefix(group))

    def folder(self, group: str) -> str:
        if not group or "/" in group or "\n" in group or "\0" in group:
            raise DriverError(f"{group!r} cannot name a resctrl group", errno.EINVAL)
        return GROUP_PREFIX + group

    def create(self, group: str) -> None:
        with self.locked():
            self._mount.mkdir(self.folder(group))
            self._learn_maximum()

    def remove(self, group: str) -> None:
        with self.locked():
            self._mount.rmdir(self.folder(group))

    def read(self, group: str) -> dict[int, Setting]:
        return settings_of(self._values(group), self._bandwidth_ids)

    def write(self, group: str, settings: Mapping[int, Setting]) -> dict[int, Setting]:
        known = self._capabilities.domains
        # The kernel refuses this too, but gives "ok" as its reason.
        if unknown := settings.keys() - known.keys():
            raise DriverError(
                f"this host has no domain {min(unknown)}; its ids are {format_cpu_list(known)}",
                errno.EINVAL,
            )
        found = self._write_checked(group, self._lines_of(settings), self._send_values)
        return settings_of(found, self._bandwidth_ids)

    def cpus(self, group: str) -> frozenset[int]:
        return parse_cpu_list(self._mount.read(self._prefix(group) + "cpus_list"))

    def set_cpus(self, group: str, cpus: Iterable[int]) -> None:
        wanted = frozenset(cpus)
        with self.locked():
            self._send_cpus(group, wanted)
            if (found := self.cpus(group)) != wanted:
                listed = repr(format_cpu_list(found)), repr(format_cpu_list(wanted))
                raise self._mismatch(group, "cpus_list", *listed)

    def threads(self, group: str) -> frozenset[int]:
        return frozenset(map(int, self._mount.read(self._prefix(group) + "tasks").split()))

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
        if self._watch:
            self._watch.close()
            self._watch = None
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

    def _read_device_events(self) -> str | None:
        try:
            return self._files.read(_DEVICE_EVENTS_FILE)
        except OSError:
            return None

    def _every_folder(self) -> Iterator[str]:
        """Each parent comes before it is listed, so that no new group escapes the watch."""
        yield ""
        for name in self._mount.folders(""):
            yield name
            if name == foreign.MONITORING_FOLDER:
                yield from (f"{name}/{inner}" for inner in self._mount.folders(name))

    def _learn_maximum(self) -> None:
        """No file states AMD's largest bandwidth value, but a new group shows it."""
        bandwidth = self._capabilities.bandwidth
        if bandwidth and bandwidth.unit is BandwidthUnit.EIGHTH_GB_S:
            seen = [self._amd_maximum, bandwidth.unthrottled, *bandwidths_of_groups(self._mount)]
            self._amd_maximum = estimate_amd_maximum(seen)
            exact = replace(bandwidth, unthrottled=self._amd_maximum)
            self._capabilities = replace(self._capabilities, bandwidth=exact)

    def _prefix(self, group: str) -> str:
        return "" if group == DEFAULT_GROUP else self.folder(group) + "/"

    def _describe(self, folders: Iterable[str]) -> list[ForeignGroup]:
        """These control groups, and the default group's monitoring groups."""
        found = (
            foreign.control_group(self._mount, folder, self._bandwidth_ids) for folder in folders
        )
        return [*filter(None, found), *self.monitoring_groups(DEFAULT_GROUP)]

    @property
    def _bandwidth_ids(self) -> Mapping[int, int] | None:
        bandwidth = self._capabilities.bandwidth
        return bandwidth.ids if bandwidth else {}

    def _values(self, group: str) -> Values:
        path = self._prefix(group) + "schemata"
        return parse_group(self._mount, path, self._mount.read(path))

    def _lines_of(self, settings: Mapping[int, Setting]) -> Values:
        masks = {d: s.mask for d, s in settings.items() if s.mask is not None}
        control = self._capabilities.bandwidth
        bandwidths = {
            control.id_of(domain) if control else domain: setting.bandwidth
            for domain, setting in settings.items()
            if setting.bandwidth is not None
        }
        lines = {**dict.fromkeys(self._cache_lines, masks), BANDWIDTH_LINE: bandwidths}
        return {line: by_domain for line, by_domain in lines.items() if by_domain}

    def _write_checked(
        self, group: str, lines: Values, send: Callable[[str, Values], None]
    ) -> Values:
        wanted = {line: by_domain for line, by_domain in lines.items() if by_domain}
        if not wanted:
            return self._values(group)
        with self.locked():
            send(group, wanted)
            found = self._values(group)
        for line, by_domain in wanted.items():
            now = found.get(line, {})
            if not all(
                d in now and self._is_applied(line, v, now[d]) for d, v in by_domain.items()
            ):
                texts = (format_schemata({line: values}).strip() for values in (now, by_domain))
                raise self._mismatch(group, "schemata", *texts)
        return found

    def _is_applied(self, line: str, asked: int, found: int) -> bool:
        """Whether a value that was read back is the one asked for, as the host rounds it."""
        control = self._capabilities.bandwidth
        if line == BANDWIDTH_LINE and control and control.unit is BandwidthUnit.PERCENT:
            return abs(found - asked) <= max(control.step - 1, _MPAM_ROUNDING)
        return found == asked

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


def _is_ours(folder: str) -> bool:
    return folder.startswith(GROUP_PREFIX) and folder != GROUP_PREFIX
