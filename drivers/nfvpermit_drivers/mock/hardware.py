"""What never changes on a mock host: its resources, CPUs and monitors."""

import re
from collections.abc import Mapping

from nfvpermit_drivers.cpu_lists import MAX_CPUS, format_cpu_list, parse_cpu_list
from nfvpermit_drivers.mock.description import HostDescription
from nfvpermit_drivers.mock.entries import bad_entry, check_paths, group_cpus, group_names, number
from nfvpermit_drivers.mock.resources import Cache, Resource, read_bandwidth, read_cache
from nfvpermit_drivers.resctrl.monitoring import COUNTERS
from nfvpermit_drivers.resctrl.schemata import Values, is_cache, parse_schemata

MAX_DOMAINS = 1024
MAX_CLOSIDS = 65536
KNOWN_LINES = ("SMBA", "MB", "L2DATA", "L2CODE", "L2", "L3DATA", "L3CODE", "L3")
_USUAL_WAY_BYTES = {"L2": 128 * 1024, "L3": 2560 * 1024}


class Hardware:
    """A host description, understood. Raises ValueError where it cannot be."""

    def __init__(self, description: HostDescription) -> None:
        self._description = description
        self.files = description.files
        self.mount_options = description.mount_options
        self.occupancy_step = description.occupancy_step
        self.pseudo_locking = description.pseudo_locking
        linux = tuple(map(int, description.linux.split(".")))
        self.renames_mon_groups = linux >= (6, 5)
        self.takes_task_lists = linux >= (6, 7)
        check_paths(self.files)
        self.defaults = self.values_in("schemata")
        self.resources = {name: self._resource(name) for name in self.defaults}
        self.caches = [r for r in self.resources.values() if isinstance(r, Cache)]
        self.closids = self._closids()
        self.monitoring = any(path.startswith("info/L3_MON/") for path in self.files)
        self.rmids = number(self.files, "info/L3_MON/num_rmids", range(1, 2**20), default=2**20)
        if not self.resources and (self.closids or not self.monitoring):
            raise bad_entry("schemata", "no L3, L2 or MB line; copy the file from the host")
        self.l3_cpus = self._l3_cpus(self._l3_ids())
        self.cpus = frozenset().union(*self.l3_cpus.values())
        self.node_cpus = self._node_cpus()
        self.domain_cpus = {name: self._domain_cpus(r) for name, r in self.resources.items()}
        self._cores = _cores(description.smt_siblings, self.cpus)
        self.counters = self._counters()
        self.way_bytes = {cache.level: self._way_bytes(cache) for cache in self.caches}

    @property
    def l3_bytes(self) -> int:
        """The size of one L3 cache."""
        ways = next((c.maximum.bit_length() for c in self.caches if c.level == "L3"), 11)
        way_bytes = self.way_bytes.get("L3", _USUAL_WAY_BYTES["L3"])
        return self._description.l3_bytes or ways * way_bytes

    def siblings(self, cpu: int) -> list[int]:
        """The CPUs of a CPU's core."""
        return self._cores.get(cpu, [cpu])

    def counts_nodes(self, resource: Resource) -> bool:
        """Whether a resource's ids are NUMA nodes, and not those of the caches."""
        return self.domain_cpus[resource.name] is self.node_cpus

    def values_in(self, path: str) -> Values:
        """The known lines of one of the description's schemata files."""
        try:
            return parse_schemata(self.files.get(path, ""), KNOWN_LINES)
        except ValueError as error:
            raise bad_entry(path, f"{error}; write lines such as L3:0=7ff;1=7ff") from None

    def _resource(self, name: str) -> Resource:
        values = self.defaults[name]
        if len(values) > MAX_DOMAINS:
            raise bad_entry("schemata", f"{name} has more than the limit of {MAX_DOMAINS} domains")
        if is_cache(name):
            return read_cache(self.files, name, tuple(sorted(values)))
        return read_bandwidth(self._description, name, values)

    def _closids(self) -> int:
        """The smallest count of any resource, be it one that the mock does not know."""
        paths = {f"info/{name}/num_closids" for name in self.resources}
        paths.update(p for p in self.files if re.fullmatch("info/[^/]+/num_closids", p))
        counts = (number(self.files, path, range(1, MAX_CLOSIDS + 1)) for path in sorted(paths))
        return min(counts, default=0)

    def _l3_ids(self) -> list[int]:
        ids = {cache.domains for cache in self.caches if cache.level == "L3"}
        if len(ids) > 1:
            raise bad_entry("schemata", "its L3 lines differ in their ids; give the same")
        monitored = (re.match(r"mon_data/mon_L3_([0-9]{1,9})", path) for path in self.files)
        listed = (key for key in self._description.l3_cpus or () if re.fullmatch(r"\d{1,9}", key))
        others = {int(match[1]) for match in monitored if match} or set(map(int, listed))
        of_bandwidth = [r.domains for r in self.resources.values() if not isinstance(r, Cache)]
        if of_bandwidth and not self._description.node_cpus:
            others = set(of_bandwidth[0])
        return sorted(ids.pop() if ids else others or [0])

    def _l3_cpus(self, ids: list[int]) -> dict[int, frozenset[int]]:
        prefixes = ["", *(f"{name}/" for name in group_names(self.files))]
        cpus = sorted(frozenset().union(*(group_cpus(self.files, prefix) for prefix in prefixes)))
        if self._description.l3_cpus is not None:
            return _listed_domains(self._description.l3_cpus, ids, cpus)
        if not len(ids) <= len(cpus) <= MAX_CPUS:
            raise bad_entry("cpus_list", f"needs a CPU for each of {len(ids)} domains, as in 0-15")
        bounds = [index * len(cpus) // len(ids) for index in range(len(ids) + 1)]
        return {d: frozenset(cpus[bounds[i] : bounds[i + 1]]) for i, d in enumerate(ids)}

    def _node_cpus(self) -> dict[int, frozenset[int]]:
        if (listed := self._description.node_cpus) is None:
            return dict(enumerate(self.l3_cpus.values()))
        if not all(re.fullmatch("0|[1-9][0-9]{0,3}", key) for key in listed):
            raise ValueError('node_cpus: each key must be the number of a NUMA node, as in "0"')
        return _partition("node_cpus", "node", listed, self.cpus, exactly=True)

    def _domain_cpus(self, resource: Resource) -> Mapping[int, frozenset[int]]:
        """The CPUs behind a resource's ids. An id that is left out never goes offline."""
        if resource.name.startswith("L2"):
            return {}
        if set(resource.domains) == self.l3_cpus.keys():
            return self.l3_cpus
        if self.node_cpus.keys() <= set(resource.domains):
            return self.node_cpus
        raise bad_entry(
            "schemata",
            f"its L3 and {resource.name} lines differ in their ids; give the same, or let "
            f"{resource.name} list every NUMA node ({format_cpu_list(self.node_cpus)})",
        )

    def _counters(self) -> list[str]:
        """The files of every group's `mon_data`."""
        if not self.monitoring:
            return []
        described = [path for path in self.files if path.startswith("mon_data/")]
        features = self.files.get("info/L3_MON/mon_features", "").split()
        folders = (f"mon_data/mon_L3_{domain:02d}" for domain in self.l3_cpus)
        usual = [
            f"{folder}/{counter}"
            for folder in folders
            for counter in COUNTERS
            if counter in features and folder not in self.files
        ]
        return sorted({*described, *usual})

    def _way_bytes(self, cache: Cache) -> int:
        if cache.level == "L3" and self._description.l3_bytes:
            return self._description.l3_bytes // cache.maximum.bit_length()
        size = re.search(rf"\b{cache.name}:[0-9]+=([0-9]{{1,15}})", self.files.get("size", ""))
        ways = self.defaults[cache.name][cache.domains[0]].bit_count()
        return int(size[1]) // ways if size and ways else _USUAL_WAY_BYTES[cache.level]


def _listed_domains(
    listed: dict[str, str], ids: list[int], in_groups: list[int]
) -> dict[int, frozenset[int]]:
    if listed.keys() != set(map(str, ids)):
        raise ValueError(f"l3_cpus: give one entry for each of the domains {format_cpu_list(ids)}")
    return _partition("l3_cpus", "domain", listed, frozenset(in_groups), exactly=False)


def _partition(
    key: str, kind: str, listed: Mapping[str, str], needed: frozenset[int], *, exactly: bool
) -> dict[int, frozenset[int]]:
    """CPU lists by id, which must not overlap and must cover `needed`."""
    parts: dict[int, frozenset[int]] = {}
    seen: set[int] = set()
    for name in sorted(listed, key=int):
        try:
            cpus = parts[int(name)] = parse_cpu_list(listed[name])
            if not cpus or cpus & seen:
                raise ValueError(f"give each {kind} CPUs that no other {kind} has")
            if exactly and cpus - needed:
                raise ValueError(f"the host has no CPUs {format_cpu_list(cpus - needed)}")
        except ValueError as error:
            raise ValueError(f"{key}['{name}']: {error}") from None
        seen |= cpus
    if strays := needed - seen:
        raise ValueError(f"{key}: CPUs {format_cpu_list(strays)} are in no {kind}; add them")
    return parts


def _cores(siblings: str | list[str] | None, cpus: frozenset[int]) -> dict[int, list[int]]:
    """For each CPU that shares its core, the CPUs of that core."""
    cores: dict[int, list[int]] = {}
    if isinstance(siblings, list):
        listed = {str(index): text for index, text in enumerate(siblings)}
        for core in _partition("smt_siblings", "core", listed, frozenset(), exactly=False).values():
            cores.update(dict.fromkeys(core, sorted(core & cpus)))
    elif match := re.fullmatch(r"n and n\+([0-9]{1,4})", siblings or ""):
        for cpu in sorted(cpus):
            if cpu not in cores and (other := cpu + int(match[1])) in cpus:
                cores[cpu] = cores[other] = sorted({cpu, other})
    return cores
