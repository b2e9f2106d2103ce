"""What a host can do, from resctrl's `info` folder and the default group's schemata."""

import errno
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace

from nfvpermit_drivers.cpu_lists import parse_cpu_list
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.file_access import read_optional
from nfvpermit_drivers.rdt import BandwidthControl, BandwidthUnit, CacheControl, Capabilities
from nfvpermit_drivers.resctrl.foreign import readable_values
from nfvpermit_drivers.resctrl.mount import Mount
from nfvpermit_drivers.resctrl.schemata import (
    BANDWIDTH_LINE,
    L3_LINES,
    Values,
    parse_schemata,
)
from nfvpermit_drivers.topology import ONLINE_FILE, Domains, Topology, is_arm

UNLIMITED_MIB_S = 2**32 - 1
_SMALLEST_AMD_MAXIMUM = 2048
_NO_CACHE = "resctrl offers no L3 cache allocation here, so only memory bandwidth is managed"
_NO_BANDWIDTH = "resctrl offers no memory bandwidth allocation here, so only the cache is managed"
_X86_ADVICE = {
    _NO_CACHE: "on Skylake-SP and Cascade Lake, add rdt=l3cat to the kernel's boot options",
    _NO_BANDWIDTH: "if the CPU has MBA, add rdt=mba to the kernel's boot options",
}
_ARM_ADVICE = "on Arm, the firmware's MPAM table and the kernel decide what is offered"
_UNKNOWN_BANDWIDTH_IDS = (
    "the ids on resctrl's MB line are neither the L3 ids nor NUMA nodes with one L3 cache each, "
    "so only the cache is managed"
)


def discover(mount: Mount) -> Capabilities:
    """Read what the host can do, or refuse one that can partition nothing."""
    defaults, topology = _default_values(mount), topology_of(mount)
    cache_line = next((name for name in L3_LINES if name in defaults), None)
    cache = _cache(mount, cache_line) if cache_line else None
    bandwidth = _bandwidth(mount, defaults[BANDWIDTH_LINE]) if BANDWIDTH_LINE in defaults else None
    lacks = [text for text, has in ((_NO_CACHE, cache), (_NO_BANDWIDTH, bandwidth)) if not has]
    # A copy of an Arm host's files is told by this: only MPAM calls every way shareable.
    is_mpam = is_arm() or bool(cache and _shareable(mount, cache_line) == 2**cache.ways - 1)
    notes = [f"{lack}; {_ARM_ADVICE if is_mpam else _X86_ADVICE[lack]}" for lack in lacks]
    domains = _domains(topology, defaults[cache_line or BANDWIDTH_LINE].keys(), notes)
    if bandwidth and defaults[BANDWIDTH_LINE].keys() != domains.keys():
        ids = _nodes_of(domains, topology, defaults[BANDWIDTH_LINE])
        bandwidth = replace(bandwidth, ids=ids) if ids else None
        notes += [] if ids else [_UNKNOWN_BANDWIDTH_IDS]
    if bandwidth and (mount.read_optional("info/MB/thread_throttle_mode") or "").strip() == "max":
        bandwidth = replace(bandwidth, siblings=topology.siblings())
    return Capabilities(domains, cache, bandwidth, _group_limit(mount), tuple(notes))


def topology_of(mount: Mount) -> Topology:
    """The host's CPUs. Where sysfs does not list them, they are those that the groups hold."""
    listed = None
    if read_optional(mount.files, ONLINE_FILE) is None:
        texts = (mount.read_optional(f"{g}/cpus_list") for g in ["", *mount.control_groups()])
        with suppress(ValueError):
            listed = frozenset().union(*(parse_cpu_list(text or "") for text in texts))
    return Topology(mount.files, listed)


def parse_group(mount: Mount, path: str, text: str) -> Values:
    """The lines that we manage, from the text of the schemata file at `path`."""
    try:
        return parse_schemata(text)
    except ValueError as error:
        raise DriverError(
            f"cannot understand {mount.shown(path)}: {error}; is this the kernel's resctrl?",
            errno.EINVAL,
        ) from None


def estimate_amd_maximum(seen: Iterable[int]) -> int:
    """No file states it, but it is a power of two, at least 2048, and no group is above it."""
    return 1 << (max([_SMALLEST_AMD_MAXIMUM, *seen]) - 1).bit_length()


def bandwidths_of_groups(mount: Mount) -> list[int]:
    """Every value on the MB line of every group but the default one."""
    groups = (readable_values(mount, group) for group in mount.control_groups())
    return [value for group in groups for value in group.get(BANDWIDTH_LINE, {}).values()]


def _default_values(mount: Mount) -> Values:
    text = mount.read_optional("schemata")
    if values := parse_group(mount, "schemata", text or ""):
        return values
    offers = "only monitoring" if text is None else "neither L3 nor MB in its schemata"
    on_x86 = "if its CPU has CAT or MBA, add rdt=l3cat,mba to the kernel's boot options"
    raise DriverError(
        f"{mount.shown('')} offers {offers}: this host cannot allocate cache ways or memory "
        f"bandwidth; {_ARM_ADVICE if is_arm() else on_x86}, "
        'or else set backend = "none" to sample and predict only',
        errno.EOPNOTSUPP,
    )


def _cache(mount: Mount, line: str) -> CacheControl:
    full_mask = _number(mount, f"{line}/cbm_mask", base=16)
    io_alloc_mask = _io_alloc_mask(mount) & full_mask
    return CacheControl(
        ways=full_mask.bit_length(),
        min_ways=max(_number(mount, f"{line}/min_cbm_bits", default=1), 1),
        io_mask=io_alloc_mask or _shareable(mount, line) & full_mask,
        io_alloc_mask=io_alloc_mask,
    )


def _shareable(mount: Mount, line: str | None) -> int:
    return _number(mount, f"{line}/shareable_bits", base=16, default=0)


def _io_alloc_folders(mount: Mount) -> list[str]:
    """The resources in which AMD's io_alloc is on. It steers devices' fills, and takes a CLOSID."""
    states = {name: mount.read_optional(f"info/{name}/io_alloc") for name in mount.folders("info")}
    return [f"info/{name}" for name, state in states.items() if (state or "").strip() == "enabled"]


def _io_alloc_mask(mount: Mount) -> int:
    """The ways that devices fill in any domain."""
    ways = 0
    for folder in _io_alloc_folders(mount):
        text = mount.read_optional(f"{folder}/io_alloc_cbm") or ""
        for mask in re.findall("= *([0-9a-f]+)", text):
            ways |= int(mask, 16)
    return ways


def _bandwidth(mount: Mount, defaults: dict[int, int]) -> BandwidthControl:
    minimum = _number(mount, "MB/min_bandwidth")
    step = max(_number(mount, "MB/bandwidth_gran", default=1), 1)
    if minimum == 0 and _number(mount, "MB/delay_linear", default=1) == 0:
        maximum = estimate_amd_maximum([*defaults.values(), *bandwidths_of_groups(mount)])
        return BandwidthControl(BandwidthUnit.EIGHTH_GB_S, step, step, maximum)
    # The values tell too, where the mount table is a container's or a mock's.
    if "mba_MBps" in mount.options.split(",") or max(defaults.values()) > 100:
        return BandwidthControl(BandwidthUnit.MIB_S, 1, 1, UNLIMITED_MIB_S)
    return BandwidthControl(BandwidthUnit.PERCENT, -(-max(minimum, 1) // step) * step, step, 100)


def _nodes_of(domains: Domains, topology: Topology, ids: Collection[int]) -> dict[int, int] | None:
    """The NUMA node of each L3 domain, if each has one of `ids` to itself."""
    by_cpus = {cpus: node for node, cpus in topology.nodes().items() if node in ids}
    nodes = {domain: by_cpus[cpus] for domain, cpus in domains.items() if cpus in by_cpus}
    return nodes if len(set(nodes.values())) == len(domains) else None


def _domains(topology: Topology, ids: Collection[int], notes: list[str]) -> Domains:
    if domains := topology.domains(ids):
        return domains
    notes.append(
        "sysfs does not say which CPUs belong to which resctrl domain, so each VNF gets its grant "
        "in every domain; newer firmware or a newer kernel may supply the cache ids"
    )
    return dict.fromkeys(ids, topology.online)


def _group_limit(mount: Mount) -> int:
    """Every group takes the same CLOSID in every resource, those that we leave alone included."""
    resources = mount.folders("info")
    counts = [_number(mount, f"{name}/num_closids", default=0) for name in resources]
    if not any(counts):
        raise DriverError(
            f"{mount.shown('info')} has no num_closids file; is this the kernel's resctrl?"
        )
    return max(min(filter(None, counts)) - 1 - bool(_io_alloc_folders(mount)), 0)


def _number(mount: Mount, name: str, *, base: int = 10, default: int | None = None) -> int:
    path = f"info/{name}"
    text = mount.read(path) if default is None else mount.read_optional(path)
    try:
        return int(text, base) if text is not None else default or 0
    except ValueError:
        raise DriverError(
            f"{mount.shown(path)} holds {str(text)[:40]!r}, not a number; "
            "is this the kernel's resctrl?"
        ) from None
