"""Which SR-IOV network VFs lie behind the devices that a workload was given."""

import re
from collections.abc import Iterable
from pathlib import Path


def is_network_vf(address: str, root: Path) -> bool:
    """Whether the PCI device is a VF whose PF is a network interface."""
    return (root / "sys/bus/pci/devices" / address / "physfn/net").is_dir()


def vfs_behind(device_paths: Iterable[str], root: Path) -> list[str]:
    """The PCI addresses of the VFs that these VFIO groups and RDMA devices open."""
    addresses: set[str] = set()
    for path in device_paths:
        if group := re.fullmatch(r"/dev/vfio/(?:noiommu-)?([0-9]+)", path):
            devices = root.glob(f"sys/kernel/iommu_groups/{group[1]}/devices/*")
            addresses.update(device.name for device in devices)
        elif verbs := re.fullmatch(r"/dev/infiniband/(uverbs[0-9]+)", path):
            addresses.add((root / f"sys/class/infiniband_verbs/{verbs[1]}/device").resolve().name)
    return sorted(address for address in addresses if is_network_vf(address, root))
