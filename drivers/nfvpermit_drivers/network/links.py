"""What kind of interface a name stands for, and so how its counters are to be read."""

import ctypes
import fcntl
import os
import socket
import struct
from contextlib import suppress
from typing import NamedTuple

from pyroute2.netlink.rtnl import RTM_GETLINK, RTM_GETNSID
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOOPBACK, IFF_LOWER_UP, IFF_UP, ifinfmsg
from pyroute2.netlink.rtnl.nsidmsg import nsidmsg

from nfvpermit_drivers.network import netlink
from nfvpermit_drivers.network.names import nearest_or_all
from nfvpermit_drivers.network.port_counters import FRAME_HEADER_BYTES, SOFTWARE_PORT, PortTraits

# These count a full ring in rx_dropped alone, in some or all versions of Linux.
DRIVERS_WITH_MISSED_IN_DROPPED = frozenset({"iavf", "i40evf", "i40e", "ice", "ena"})

ATTRIBUTES_OFFSET = 32  # in a message about a link
_IFLA_IFNAME = 3
_IFLA_TARGET_NETNSID = 46
_SIOCETHTOOL = 0x8946
_ETHTOOL_GDRVINFO = 3
_DRIVER_INFO_BYTES = 196
# A NIC has no kind. The others have one, as software links do, but NICs count for them.
_HARDWARE_KINDS = (None, "bond", "team", "dsa", "ipoib")
# These drop only what they have counted as received.
_KINDS_WITHOUT_A_RING = ("tun", "bridge", "loopback", "openvswitch")


class Link(NamedTuple):
    """One interface, as it was when it last changed."""

    ifindex: int
    down: str | None  # how it is down, with the remedy
    rx_traits: PortTraits
    tx_traits: PortTraits
    has_qdisc: bool
    peer: int | None  # the index of a veth's other end
    peer_nsid: int | None  # None if that end is in the same namespace


def find_link(queries: socket.socket, key: str | int) -> Link:
    """The interface with this name or index. Raises OSError."""
    # Not if_nametoindex: for a missing name, its ioctl makes the kernel run modprobe.
    fields = {"index": key} if isinstance(key, int) else {"attrs": [("IFLA_IFNAME", key)]}
    question = netlink.request(ifinfmsg(), RTM_GETLINK, is_dump=False, **fields)
    link = ifinfmsg(netlink.ask(queries, question))
    link.decode()
    name = link.get_attr("IFLA_IFNAME")
    kind = link.get_nested("IFLA_LINKINFO", "IFLA_INFO_KIND")
    if link["flags"] & IFF_LOOPBACK:
        kind = "loopback"
    if kind in _HARDWARE_KINDS:
        rx, tx = hardware_traits(name, _driver(queries, name), link.get_attr("IFLA_MTU"))
    else:
        tx = SOFTWARE_PORT
        rx = tx if kind in _KINDS_WITHOUT_A_RING else tx._replace(dropped_is_missed=None)
    return Link(
        ifindex=link["index"],
        down=how_down(link["flags"]),
        rx_traits=rx,
        tx_traits=tx,
        has_qdisc=link.get_attr("IFLA_QDISC") not in ("noqueue", "noop", None),
        peer=link.get_attr("IFLA_LINK") if kind == "veth" else None,
        peer_nsid=link.get_attr("IFLA_LINK_NETNSID"),
    )


def hardware_traits(name: str, driver: str, mtu: int) -> tuple[PortTraits, PortTraits]:
    """How a NIC counts what it receives, and what it sends."""
    traits = PortTraits(
        largest_frame=mtu + FRAME_HEADER_BYTES,
        never_moved=(
            f"the counters of interface {name!r} have not moved; "
            "if DPDK drives this port, name its telemetry socket with `dpdk`"
        ),
    )
    dropped_is_missed = True if driver in DRIVERS_WITH_MISSED_IN_DROPPED else None
    return (
        traits._replace(dropped_is_missed=dropped_is_missed),
        traits._replace(bytes_include_missed=False),
    )


def nearest_name(queries: socket.socket, name: str) -> str:
    """The remedy for a name that no interface has: the nearest one, or else the list."""
    links = netlink.dump(queries, netlink.request(ifinfmsg(), RTM_GETLINK, is_dump=True))
    found = (netlink.attribute(link, ATTRIBUTES_OFFSET, _IFLA_IFNAME) for link in links)
    return nearest_or_all(name, [text.rstrip(b"\0").decode(errors="replace") for text in found])


def own_nsid(queries: socket.socket) -> int:
    """The id by which the socket's namespace knows that of this process; negative if by none."""
    question = netlink.request(nsidmsg(), RTM_GETNSID, attrs=[("NETNSA_PID", os.getpid())])
    reply = nsidmsg(netlink.ask(queries, question))
    reply.decode()
    return ctypes.c_int32(reply.get_attr("NETNSA_NSID")).value


def foreign_link_request(ifindex: int, nsid: int) -> bytes:
    """A question about a link in another namespace. It needs CAP_NET_ADMIN."""
    question = netlink.request(ifinfmsg(), RTM_GETLINK, index=ifindex)
    question += struct.pack("=HHi", 8, _IFLA_TARGET_NETNSID, nsid)  # pyroute2 lacks its type
    return struct.pack("=I", len(question)) + question[4:]


def how_down(flags: int) -> str | None:
    """How a link with these flags is down, with the remedy; None if it is up."""
    if not flags & IFF_UP:
        return "is down; set it up with `ip link`"
    if not flags & IFF_LOWER_UP:
        return "is down, with no carrier; check its cable, its peer or the program that reads it"
    return None


def _driver(queries: socket.socket, name: str) -> str:
    """The name that `ethtool -i` shows. Sysfs would show only our own namespace's."""
    info = ctypes.create_string_buffer(struct.pack("=I", _ETHTOOL_GDRVINFO), _DRIVER_INFO_BYTES)
    with suppress(OSError):
        question = struct.pack("16sP16x", name.encode(), ctypes.addressof(info))
        fcntl.ioctl(queries, _SIOCETHTOOL, question)
    return info.raw[4:36].partition(b"\0")[0].decode(errors="replace")
