"""The counters of SR-IOV virtual functions (VFs), from their physical function (PF).

A VF that a VM or DPDK drives has no interface on the host, but its PF's driver may count for it.
"""

import errno
import struct
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pyroute2.netlink.rtnl import RTM_GETLINK
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network import netlink
from nfvpermit_drivers.network.links import ATTRIBUTES_OFFSET, how_down
from nfvpermit_drivers.network.port_counters import FRAME_HEADER_BYTES, PortCounters, PortTraits
from nfvpermit_drivers.network.shared_call import SharedCall

PCI_DEVICES = Path("/sys/bus/pci/devices")
# The others leave rx_dropped at zero, or count only what their filters refuse.
DRIVERS_THAT_COUNT_DROPS = frozenset({"i40e", "ice", "ionic", "fm10k"})

_RTEXT_FILTER_VF = 1
_MAX_REPLY_BYTES = 131072  # the list of VFs is one attribute, of at most 64 KiB
_IFLA_VFINFO_LIST, _IFLA_VF_MAC, _IFLA_VF_STATS = 22, 1, 8
_RX_PACKETS, _TX_PACKETS, _RX_BYTES, _RX_DROPPED = 0, 1, 2, 7
_FLAGS = struct.Struct("=24xI")
_U32, _U64 = struct.Struct("=I"), struct.Struct("=Q")
_OTHER_SOURCES = "measure inside the VNF, with `dpdk`, `prometheus` or `push`"


class Place(NamedTuple):
    """Where a VF's counters are."""

    pf: str  # the PF's interface
    driver: str
    number: int
    mtu: int


def locate(address: str) -> Place:
    """The PF and number of the VF at a PCI address such as 0000:3b:02.1."""
    device = PCI_DEVICES / address
    if not device.exists():
        raise DriverError(
            f"PCI device {address} does not exist; `lspci -D` lists those that do", errno.ENODEV
        )
    pf = device / "physfn"
    if not pf.exists():
        raise DriverError(f"PCI device {address} is not a VF; name its `interface` instead")
    try:
        links = {link.readlink().name: link.name for link in pf.glob("virtfn*")}
        # In switchdev mode, the VFs' representors are listed beside the PF's own interface.
        names = sorted(pf.glob("net/*"), key=lambda path: (_is_representor(path), path.name))
        if not names:
            raise DriverError(
                f"the PF of VF {address} has no interface in the daemon's network namespace; "
                "bind the PF to its kernel driver"
            )
        number = int(links[address].removeprefix("virtfn"))
        mtu = int((names[0] / "mtu").read_text())
        return Place(names[0].name, (pf / "driver").readlink().name, number, mtu)
    except (OSError, KeyError, ValueError) as error:
        raise DriverError(f"cannot find the PF of VF {address}: {error}") from None


def parse_vfs(reply: bytes) -> dict[int, bytes]:
    """The undecoded statistics of each VF in a reply about a PF, by number."""
    vfs = {}
    for _, vf in netlink.attributes(netlink.attribute(reply, ATTRIBUTES_OFFSET, _IFLA_VFINFO_LIST)):
        found = dict(netlink.attributes(vf))
        if len(mac := found.get(_IFLA_VF_MAC, b"")) >= _U32.size:
            vfs[_U32.unpack_from(mac)[0]] = found.get(_IFLA_VF_STATS, b"")
    return vfs


def ask_pf(name: str) -> bytes:
    """The kernel's description of a PF with its VFs. A driver may ask its firmware for each."""
    attrs = [("IFLA_IFNAME", name), ("IFLA_EXT_MASK", _RTEXT_FILTER_VF)]
    with netlink.open_socket() as queries:
        question = netlink.request(ifinfmsg(), RTM_GETLINK, attrs=attrs)
        return netlink.ask(queries, question, _MAX_REPLY_BYTES)


class VirtualFunctions:
    """The host's VFs. Those that are read together share one question to their PF."""

    def __init__(self) -> None:
        self._places: dict[str, Place] = {}
        self._pfs: dict[str, SharedCall[dict[int, bytes]]] = {}

    async def read(self, address: str) -> PortCounters:
        """What a VF has received and dropped."""
        place = self._places.pop(address, None) or locate(address)  # again after any failure
        if place.pf not in self._pfs:
            self._pfs[place.pf] = SharedCall(partial(_read_pf, place.pf))
        stats = (await self._pfs[place.pf].result()).get(place.number)
        if stats is None:
            raise DriverError(f"PF {place.pf!r} does not list VF {address}; {_OTHER_SOURCES}")
        totals = {
            kind: _U64.unpack(value)[0]
            for kind, value in netlink.attributes(stats)
            if len(value) == _U64.size
        }
        self._places[address] = place
        # Linux gives zeros for a driver that keeps no such counters, and for a VF in reset.
        if not any(totals.get(kind) for kind in (_RX_PACKETS, _TX_PACKETS, _RX_BYTES, _RX_DROPPED)):
            raise DriverError(
                f"driver {place.driver!r} reports only zeros for VF {address}; "
                f"if that lasts under traffic, {_OTHER_SOURCES}"
            )
        counts_missed = place.driver in DRIVERS_THAT_COUNT_DROPS
        return PortCounters(
            totals.get(_RX_PACKETS, 0),
            totals.get(_RX_BYTES, 0),
            totals.get(_RX_DROPPED, 0) if counts_missed else 0,
            traits=PortTraits(
                counts_missed=counts_missed, largest_frame=place.mtu + FRAME_HEADER_BYTES
            ),
        )

    def close(self) -> None:
        """Forget the VFs. No socket stays open between reads."""
        self._places.clear()


def _read_pf(name: str) -> dict[int, bytes]:
    try:
        reply = ask_pf(name)
    except OSError as error:
        raise DriverError(f"cannot read PF {name!r}: {error.strerror}", error.errno) from None
    if down := how_down(_FLAGS.unpack_from(reply)[0]):
        raise DriverError(f"PF {name!r} {down}", errno.ENETDOWN)
    return parse_vfs(reply)


def _is_representor(interface: Path) -> bool:
    try:
        port_name = (interface / "phys_port_name").read_text()
    except OSError:
        return False
    return "vf" in port_name or "sf" in port_name
