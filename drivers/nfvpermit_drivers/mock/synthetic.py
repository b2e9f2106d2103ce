"""Host descriptions built from a few figures, and the ones that come with nfvpermit."""

from collections.abc import Sequence
from functools import partial
from types import MappingProxyType

from nfvpermit_drivers.mock.description import HOST_FORMAT, HostDescription
from nfvpermit_drivers.rdt import BandwidthUnit
from nfvpermit_drivers.resctrl.discovery import UNLIMITED_MIB_S
from nfvpermit_drivers.resctrl.monitoring import COUNTERS

_MIB = 2**20
_UNTHROTTLED = MappingProxyType(
    {
        BandwidthUnit.PERCENT: 100,
        BandwidthUnit.MIB_S: UNLIMITED_MIB_S,
        BandwidthUnit.EIGHTH_GB_S: 2048,
    }
)


def synthetic_host(
    *,
    ways: int = 11,
    domains: int | Sequence[int] = 2,
    closids: int = 8,
    io_mask: int = 0,
    min_ways: int = 1,
    bandwidth: BandwidthUnit | str | None = BandwidthUnit.PERCENT,
    cdp: bool = False,
    cpus_per_domain: int = 8,
    monitoring: bool = True,
    way_bytes: int = 2 * _MIB,
    note: str = "",
) -> HostDescription:
    """A freshly mounted host with room for `closids - 1` groups, CDP or not.

    `domains` is a count or the ids, whose CPUs are numbered in order. With 0 `ways` there is no
    cache allocation, and with no `bandwidth` unit no MBA.
    """
    ids = range(domains) if isinstance(domains, int) else sorted(domains)
    unit = None if bandwidth is None else BandwidthUnit(bandwidth)
    full = f"{2**ways - 1:x}"
    info: dict[str, dict[str, object]] = {}
    values: dict[str, str] = {}
    if unit:
        info["MB"] = {**_bandwidth_info(unit), "num_closids": closids}
        values["MB"] = str(_UNTHROTTLED[unit])
    for line in (("L3DATA", "L3CODE") if cdp else ("L3",)) if ways else ():
        limits = {"cbm_mask": full, "min_cbm_bits": min_ways, "sparse_masks": int(min_ways == 0)}
        info[line] = {**limits, "shareable_bits": f"{io_mask:x}", "num_closids": closids}
        values[line] = full
    if monitoring:
        counters = {"mon_features": "\n".join(COUNTERS), "num_rmids": max(224, 2 * closids)}
        info["L3_MON"] = {**counters, "max_threshold_occupancy": 98304}
    files = {f"info/{r}/{name}": f"{v}\n" for r, table in info.items() for name, v in table.items()}
    files["schemata"] = _schemata(values, ids)
    files["mode"] = "shareable\n"
    files["cpus_list"] = f"0-{len(ids) * cpus_per_domain - 1}\n"
    options = ["rw,relatime", *["cdp"] * cdp, *["mba_MBps"] * (unit is BandwidthUnit.MIB_S)]
    return HostDescription(
        version=HOST_FORMAT,
        note=note,
        mount_options=",".join(options),
        files=files,
        l3_bytes=ways * way_bytes or None,
    )


def _bandwidth_info(unit: BandwidthUnit) -> dict[str, object]:
    if unit is BandwidthUnit.EIGHTH_GB_S:
        return {"min_bandwidth": 0, "bandwidth_gran": 1, "delay_linear": 0}
    linear = {"min_bandwidth": 10, "bandwidth_gran": 10, "delay_linear": 1}
    return {**linear, "thread_throttle_mode": "max"}


def _schemata(values: dict[str, str], ids: Sequence[int]) -> str:
    """Padded as Linux 6.12 pads it."""
    width = max([3, *(len(value) for name, value in values.items() if name != "MB")])
    lines = []
    for name, value in values.items():
        padded = value.rjust(width, " " if name == "MB" else "0")
        lines.append(f"{name:>6}:{';'.join(f'{domain}={padded}' for domain in ids)}\n")
    return "".join(lines)


_BUNDLED = MappingProxyType(
    {
        "xeon-11way": partial(
            synthetic_host,
            note="Two sockets like a Cascade Lake booted with rdt=l3cat: 11 ways, MBA, 7 groups",
            io_mask=0x600,
            cpus_per_domain=20,
            way_bytes=5 * _MIB // 2,
        ),
        "xeon-15way": partial(
            synthetic_host,
            note="Two sockets like a Sapphire Rapids without L2 control: 15 ways, MBA, 14 groups",
            ways=15,
            closids=15,
            io_mask=0x6000,
            cpus_per_domain=32,
            way_bytes=4 * _MIB,
        ),
        "xeon-20way": partial(
            synthetic_host,
            note="Two sockets like a Broadwell: 20 ways, no MBA, 15 groups",
            ways=20,
            closids=16,
            io_mask=0xC0000,
            bandwidth=None,
            cpus_per_domain=16,
        ),
        "epyc-16way": partial(
            synthetic_host,
            note="Eight core complexes like an AMD EPYC: 16 ways, bandwidth in 1/8 GB/s, 15 groups",
            ways=16,
            domains=8,
            closids=16,
            min_ways=0,
            bandwidth=BandwidthUnit.EIGHTH_GB_S,
        ),
    }
)
BUNDLED_HOSTS = tuple(_BUNDLED)


def bundled_host(name: str) -> HostDescription:
    """One of BUNDLED_HOSTS."""
    return _BUNDLED[name]()
