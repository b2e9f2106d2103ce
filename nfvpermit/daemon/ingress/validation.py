"""The mistakes in an `ingress` table that need no host to be seen."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from nfvpermit._common.endpoints import MAX_SOCKET_PATH_BYTES
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import Problem
from nfvpermit.daemon.ingress.kinds import KINDS, METRIC_KEYS, kinds_named
from nfvpermit.daemon.ingress.settings import IngressSettings, pci_address
from nfvpermit.daemon.ingress.traces import load_traces

MAX_INTERFACE_NAME_BYTES = 15


def ingress_problems(
    given: IngressSettings, folder: Path, *, read_trace: bool = True
) -> list[Problem]:
    """Every mistake that needs no host to be seen. Relative paths start at `folder`."""
    sources = kinds_named(given)
    if not sources:
        examples = ", ".join(f"{key} = {kind.example}" for key, kind in KINDS.items())
        return [Problem((), f"names no source; give one of {examples}")]
    found = [*_misplaced_keys(given, sources), *_bad_names(given, folder), *_bad_metrics(given)]
    if len(sources) > 1:
        found.insert(0, Problem((), f"has {' and '.join(sources)}; keep only one source"))
    return found + _trace_problems(given, folder, read_trace)


def _misplaced_keys(given: IngressSettings, sources: list[str]) -> Iterator[Problem]:
    for key in given.__struct_fields__:
        owners = [source for source, kind in KINDS.items() if key in kind.other_keys]
        if owners and getattr(given, key) is not None and not set(owners) & set(sources):
            message = f"goes with {' or '.join(owners)}, not with {sources[0]}; remove it"
            yield Problem((key,), message)


def _bad_names(given: IngressSettings, folder: Path) -> Iterator[Problem]:
    if given.interface and not _is_interface_name(given.interface):
        rule = f"at most {MAX_INTERFACE_NAME_BYTES} bytes, with no space, '/' or ':'"
        yield Problem(
            ("interface",), f"{quoted(given.interface)} is not an interface's name: {rule}"
        )
    if given.netns and not _is_namespace(given.netns):
        advice = "give a name from `ip netns list`, or an absolute path"
        yield Problem(("netns",), f"{quoted(given.netns)} is not a namespace; {advice}")
    if given.dpdk and not _is_socket_path(folder / given.dpdk):
        rule = f"at most {MAX_SOCKET_PATH_BYTES} bytes in full; use a symbolic link to it"
        yield Problem(("dpdk",), f"{quoted(given.dpdk)} is not a socket's path: {rule}")
    if given.ovs and not given.ovs.isprintable():
        yield Problem(("ovs",), f"{quoted(given.ovs)} is not a port's name; see `ovs-vsctl show`")
    if given.ovs_dir and not _is_socket_path(folder / given.ovs_dir / "db.sock"):
        rule = f"its db.sock may have at most {MAX_SOCKET_PATH_BYTES} bytes in full"
        yield Problem(("ovs_dir",), f"{quoted(given.ovs_dir)} is not a folder of sockets: {rule}")
    if given.vf and not pci_address(given.vf):
        advice = 'give one such as "0000:3b:02.1", from `lspci -D`'
        yield Problem(("vf",), f"{quoted(given.vf)} is not a PCI address; {advice}")
    for key in ("rx_dropped", "socket_drops"):
        if given.interface and given.direction == "tx" and getattr(given, key):
            yield Problem((key,), 'goes with direction = "rx", not with "tx"; remove it')


def _bad_metrics(given: IngressSettings) -> Iterator[Problem]:
    if not given.prometheus:
        return
    from nfvpermit_drivers.network.prometheus import parse_selector, url_problem

    if problem := url_problem(given.prometheus):
        shown = "the address" if "@" in given.prometheus else quoted(given.prometheus)
        yield Problem(("prometheus",), f"{shown} {problem}")
    example = """such as 'rx_packets_total{port="1"}'"""
    for key in METRIC_KEYS:
        if (text := getattr(given, key)) and not (text.isprintable() and parse_selector(text)):
            advice = f"give a name and any labels that must be equal, {example}"
            yield Problem((key,), f"{quoted(text)} is not a metric; {advice}")
    if not given.packets_metric and (given.drops_metric or not given.bytes_metric):
        yield Problem(("packets_metric",), f"missing; name the counter of packets, {example}")


def _trace_problems(given: IngressSettings, folder: Path, read_trace: bool) -> list[Problem]:
    if given.trace is None:
        return []
    if given.column is None:
        return [Problem(("column",), "missing; name the trace's column for this VNF")]
    try:
        if read_trace:
            load_traces({given.column: given}, folder)
    except InputError as error:
        return [Problem(("trace",), problem) for problem in error.problems]
    return []


def _is_interface_name(name: str) -> bool:
    """The kernel's dev_valid_name."""
    return (
        name.isprintable()
        and len(name.encode()) <= MAX_INTERFACE_NAME_BYTES
        and name not in (".", "..")
        and not re.search(r"[\s/:]", name)
    )


def _is_namespace(name: str) -> bool:
    is_plain_name = "/" not in name and name not in (".", "..")
    return name.isprintable() and (is_plain_name or name.startswith("/"))


def _is_socket_path(path: Path) -> bool:
    return "\0" not in str(path) and len(os.fsencode(path)) <= MAX_SOCKET_PATH_BYTES
