"""The mock kernel's groups, and the commands that make them, remove them and set their values."""

import errno
from collections.abc import Iterator, Mapping

from nfvpermit_drivers.mock.entries import bad_entry, group_cpus, group_names
from nfvpermit_drivers.mock.groups import Group, Mode
from nfvpermit_drivers.mock.hardware import Hardware
from nfvpermit_drivers.mock.resources import BLANKS, Cache, Refusal, Resource, lowest_run, unsigned
from nfvpermit_drivers.resctrl.schemata import Values, format_schemata

THRESHOLD_FILE = "info/L3_MON/max_threshold_occupancy"
_SHARING = (Mode.SHAREABLE, Mode.EXCLUSIVE)


class Kernel:
    """One mount of resctrl, as it is just after mounting. Commands raise Refusal."""

    def __init__(self, hardware: Hardware, online: frozenset[int] | None = None) -> None:
        self.hardware = hardware
        self.online = hardware.cpus if online is None else online
        self.default = Group(values=self._unrestricted(), cpus=set(self.online))
        self.groups: dict[str, Group] = {}
        self.threads: dict[int, Group] = {}  # those that were moved
        # The cache that each removed group still occupies. Its monitoring id is not free yet.
        self.draining: list[int] = []
        threshold = hardware.files.get(THRESHOLD_FILE, "")
        self.occupancy_threshold = unsigned(threshold, 10, bits=32) or 0

    def load(self, files: Mapping[str, str]) -> None:
        """Take on the groups and values that a host description records."""
        for name in ["", *group_names(files)]:
            prefix, group = (f"{name}/", Group()) if name else ("", self.default)
            group.values = self._recorded_values(prefix + "schemata")
            try:
                group.mode = Mode(files.get(prefix + "mode", "shareable").strip())
            except ValueError:
                raise bad_entry(prefix + "mode", "not a mode; write shareable") from None
            if name:
                if group.mode is not Mode.LOCKED:
                    group.cpus = self.default.cpus & group_cpus(files, prefix)
                self.default.cpus -= group.cpus
                self.groups[name] = group
            if group.mode is Mode.LOCKED:
                group.values = self.hardware.values_in(prefix + "schemata")
            if name and self._closids_in_use() > self.hardware.closids:
                raise bad_entry(prefix + "schemata", "more groups than num_closids; remove some")
        self.default.counters = {p: files[p] for p in self.hardware.counters if p in files}

    def control_groups(self) -> list[Group]:
        """The default group and the others."""
        return [self.default, *self.groups.values()]

    def domains(self, resource: Resource) -> list[int]:
        """A resource's domains, less those whose CPUs are all offline."""
        cpus, online = self.hardware.domain_cpus[resource.name], self.online
        return [d for d in resource.domains if d not in cpus or not online.isdisjoint(cpus[d])]

    def listed_cpus(self, group: Group) -> set[int]:
        """A group's CPUs. A region that is locked in L3 lists those that share its cache."""
        if group.mode is not Mode.LOCKED:
            return group.cpus
        caches = (self.hardware.l3_cpus[domain] for domain in group.values.get("L3", ()))
        return {cpu for cpus in caches for cpu in cpus & self.online}

    def ways_of(self, cache: Cache, domain: int, *modes: Mode, but: Group | None = None) -> int:
        """The ways that groups in these modes hold, for code or for data."""
        ways = 0
        for group in self.control_groups():
            if group.mode in modes and group is not but:
                for line in self.hardware.caches:
                    if line.level == cache.level:
                        ways |= group.values.get(line.name, {}).get(domain, 0)
        return ways

    def make_control_group(self, name: str) -> None:
        """mkdir at the root."""
        if self._closids_in_use() >= self.hardware.closids:
            raise Refusal("Out of CLOSIDs", errno.ENOSPC)
        self._check_rmid_free()
        values = self._unrestricted()
        for cache in self.hardware.caches:
            values[cache.name].update((d, self._first_mask(cache, d)) for d in self.domains(cache))
        self.groups[name] = Group(values=values)

    def make_mon_group(self, parent: Group, name: str) -> None:
        """mkdir in a group's `mon_groups`."""
        if parent.pseudo_locking:
            raise Refusal("Pseudo-locking in progress")
        self._check_rmid_free()
        parent.mon_groups[name] = Group(parent)

    def remove_group(self, group: Group, name: str) -> None:
        """rmdir: the group's threads and CPUs go to the group above it."""
        heir, family = group.parent or self.default, group.family()
        del (group.parent.mon_groups if group.parent else self.groups)[name]
        heir.cpus |= group.cpus
        self.threads.update({t: heir for t, owner in self.threads.items() if owner in family})
        if not group.pseudo_locking and THRESHOLD_FILE in self.hardware.files:
            self.draining += map(_occupancy, family)
            self.set_threshold(self.occupancy_threshold)

    def move_mon_group(self, group: Group, name: str, parent: Group, new_name: str) -> None:
        """rename: the group's threads follow it to its new parent."""
        if group.cpus and parent is not group.parent:
            raise Refusal("Cannot move a MON group that monitors CPUs", errno.EPERM)
        if new_name in parent.mon_groups:
            raise Refusal(code=errno.EEXIST)
        parent.mon_groups[new_name] = group.control.mon_groups.pop(name)
        group.parent = parent

    def set_threshold(self, threshold: int) -> None:
        """Free the monitoring ids of the removed groups that occupy less cache than this."""
        self.occupancy_threshold = threshold
        self.draining = [occupancy for occupancy in self.draining if occupancy >= threshold]

    def set_online(self, cpus: frozenset[int]) -> None:
        """A CPU comes back in the default group, and a domain with default values."""
        self.default.cpus |= cpus - self.online
        self.online = cpus
        for group in self.control_groups():
            for member in group.family():
                member.cpus &= cpus
            for name, values in group.values.items():
                resource = self.hardware.resources[name]
                gone = values.keys() - self.domains(resource)
                values.update(dict.fromkeys(gone, resource.maximum))

    def write_schemata(self, group: Group, text: str) -> None:
        """Check every value of a command, less its final newline; then apply them all."""
        if group.mode is Mode.LOCKED:
            raise Refusal("Resource group is pseudo-locked")
        staged: Values = {}
        for resource, domain, word in self._entries(group, text):
            if domain in staged.get(resource.name, ()):
                raise Refusal(f"Duplicate domain {domain}")
            value = resource.parse(word)
            if isinstance(resource, Cache):
                self._check_overlaps(group, resource, domain, value)
            elif resource.in_software:  # stored at once, so it survives a later mistake
                group.values[resource.name][domain] = value
                continue
            staged.setdefault(resource.name, {})[domain] = value
            if group.mode is Mode.LOCK_SETUP:
                group.mode, group.values = Mode.LOCKED, staged
                return
        for name, values in staged.items():
            group.values[name].update(values)

    def write_mode(self, group: Group, word: str) -> None:
        """Change how a group shares its ways."""
        if word == group.mode.value:
            return
        if group.mode is Mode.LOCKED:
            raise Refusal("Cannot change pseudo-locked group")
        if word == Mode.EXCLUSIVE.value:
            self._check_may_be_exclusive(group)
        elif word == Mode.LOCK_SETUP.value:
            self._check_may_lock(group)
        elif word != Mode.SHAREABLE.value:
            raise Refusal("Unknown or unsupported mode")
        group.mode = Mode(word)

    def _unrestricted(self) -> Values:
        resources = self.hardware.resources.values()
        return {r.name: dict.fromkeys(r.domains, r.maximum) for r in resources}

    def _recorded_values(self, path: str) -> Values:
        values = self._unrestricted()
        for name, recorded in self.hardware.values_in(path).items():
            if recorded.keys() - values.get(name, {}).keys():
                raise bad_entry(path, f"{name} has an id that the default group lacks; remove it")
            resource = self.hardware.resources[name]
            for domain, value in recorded.items():
                try:
                    if isinstance(resource, Cache):
                        resource.parse(f"{value:x}")
                    elif not resource.may_read(value):
                        resource.parse(str(value))
                except Refusal as refusal:
                    entry = format_schemata({name: {domain: value}}).strip()[:60]
                    problem = f"{entry}: {refusal.complaint}; make it agree with info/{name}"
                    raise bad_entry(path, problem) from None
            values[name].update(recorded)
        return values

    def _entries(self, group: Group, text: str) -> Iterator[tuple[Resource, int, str]]:
        for line in text.split("\n"):
            name, colon, entries = line.partition(":")
            name = name.strip(BLANKS)
            if not colon:
                raise Refusal("Missing ':'")
            if not entries:
                raise Refusal(f"Missing '{name}' value")
            if (resource := self.hardware.resources.get(name)) is None:
                raise Refusal(f"Unknown or unsupported resource name '{name}'")
            if group.mode is Mode.LOCK_SETUP and not isinstance(resource, Cache):
                raise Refusal("Cannot pseudo-lock MBA resource")
            domains = self.domains(resource)
            for entry in entries.removesuffix(";").split(";"):
                key, equals, word = entry.partition("=")
                domain = unsigned(key, 10, bits=64)
                if not equals or domain is None:
                    raise Refusal("Missing '=' or non-numeric domain")
                if domain not in domains:
                    raise Refusal
                yield resource, domain, word.strip(BLANKS)

    def _check_overlaps(self, group: Group, cache: Cache, domain: int, mask: int) -> None:
        if mask & self.ways_of(cache, domain, Mode.LOCKED):
            raise Refusal("CBM overlaps with pseudo-locked region")
        if mask & self.ways_of(cache, domain, Mode.EXCLUSIVE, but=group):
            raise Refusal("Overlaps with exclusive group")
        if group.mode is not Mode.SHAREABLE and mask & self._used_by_others(group, cache, domain):
            raise Refusal("Overlaps with other group")

    def _used_by_others(self, group: Group, cache: Cache, domain: int) -> int:
        return cache.shareable | self.ways_of(cache, domain, *_SHARING, but=group)

    def _check_may_be_exclusive(self, group: Group) -> None:
        if not self.hardware.caches:
            raise Refusal("Cannot be exclusive without CAT/CDP")
        for cache in self.hardware.caches:
            for domain in self.domains(cache):
                if group.values[cache.name][domain] & self._used_by_others(group, cache, domain):
                    raise Refusal("Schemata overlaps")

    def _check_may_lock(self, group: Group) -> None:
        obstacles = {
            "Cannot pseudo-lock default group": group is self.default,
            "CDP enabled": any(cache.name != cache.level for cache in self.hardware.caches),
            "Pseudo-locking not supported": not self.hardware.pseudo_locking,
            "Monitoring in progress": group.mon_groups,
            "Tasks assigned to resource group": group in self.threads.values(),
            "CPUs assigned to resource group": group.cpus,
        }
        for complaint, present in obstacles.items():
            if present:
                raise Refusal(complaint)

    def _first_mask(self, cache: Cache, domain: int) -> int:
        unused = cache.maximum & ~self.ways_of(cache, domain, *_SHARING, Mode.LOCKED)
        mask = lowest_run(cache.shareable | self.ways_of(cache, domain, Mode.SHAREABLE) | unused)
        if mask.bit_count() < cache.min_bits:
            raise Refusal(f"No space on {cache.name}:{domain}", errno.ENOSPC)
        return mask

    def _closids_in_use(self) -> int:
        files = self.hardware.files
        for_io = any(
            files.get(f"info/{c.name}/io_alloc") == "enabled\n" for c in self.hardware.caches
        )
        return for_io + sum(group.mode is not Mode.LOCKED for group in self.control_groups())

    def _check_rmid_free(self) -> None:
        in_use = sum(len(g.family()) for g in self.control_groups() if not g.pseudo_locking)
        if in_use + len(self.draining) >= self.hardware.rmids:
            raise Refusal("Out of RMIDs", errno.EBUSY if self.draining else errno.ENOSPC)


def _occupancy(group: Group) -> int:
    """The most cache that a group occupies in any one domain."""
    texts = (text for path, text in group.counters.items() if path.endswith("llc_occupancy"))
    return max((unsigned(text, 10, bits=64) or 0 for text in texts), default=0)
