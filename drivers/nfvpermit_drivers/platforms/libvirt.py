"""Labelled QEMU domains from libvirt's status files, with Nova's metadata.

Unlike libvirt's API, the files name the vCPU threads, and can be read while libvirtd is down.
"""

import asyncio
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.platforms.devices import is_network_vf
from nfvpermit_drivers.platforms.workload import MAX_WORKLOADS, Port, Workload, our_labels
from nfvpermit_drivers.processes.identity import identify
from nfvpermit_drivers.processes.threads import Part
from nfvpermit_drivers.processes.tree import ProcessTable

MAX_STATUS_BYTES = 4 * 2**20
NAMESPACE = "urn:nfvpermit:1"
EXTRA_SPEC_PREFIX = "nfvpermit:"
_NOVA = "http://openstack.org/xmlns/libvirt/nova/"
_CLOCK_SLACK_S = 2.0


class Libvirt:
    """One folder of status files. A file is parsed again only when libvirt has replaced it."""

    def __init__(self, root: Path, is_wanted_flavor: Callable[[str], bool]) -> None:
        self._root = root
        self._is_wanted_flavor = is_wanted_flavor
        self._table = ProcessTable()
        self._parsed: dict[str, tuple[tuple[int, int, int], Workload | None]] = {}

    async def workloads(self, path: Path) -> list[Workload]:
        """The labelled domains that run now. Raises DriverError if the folder cannot be read."""
        try:
            with os.scandir(path) as entries:
                files = sorted(e.path for e in entries if e.name.endswith(".xml") and e.is_file())
        except OSError as error:
            raise DriverError(error.strerror or str(error), error.errno) from None
        self._parsed = {file: self._parsed[file] for file in files if file in self._parsed}
        found: list[Workload] = []
        for file in files:
            workload = await self._workload(file)
            if workload and self._is_wanted(workload) and self._runs(workload):
                is_past_limit = len(found) >= MAX_WORKLOADS
                found.append(replace(workload, parts={}) if is_past_limit else workload)
        return found

    def close(self) -> None:
        """Nothing stays open."""

    def _is_wanted(self, workload: Workload) -> bool:
        has_flavor = workload.flavor is not None and self._is_wanted_flavor(workload.flavor)
        return bool(workload.labels or workload.unknown or has_flavor)

    def _runs(self, workload: Workload) -> bool:
        """The file stays behind if QEMU dies while libvirtd is down."""
        return all(self._table.find(p.process.pid) == p.process for p in workload.parts.values())

    async def _workload(self, file: str) -> Workload | None:
        try:
            found = os.stat(file)  # noqa: PTH116 (twice as fast, for every domain at each poll)
            stamp = (found.st_ino, found.st_mtime_ns, found.st_size)
            if file not in self._parsed or self._parsed[file][0] != stamp:
                await asyncio.sleep(0)  # a tick may be due
                self._parsed[file] = stamp, self._read(Path(file), found.st_mtime)
        except FileNotFoundError:
            return None
        except OSError as error:
            return _unreadable(Path(file), error.strerror or str(error))
        return self._parsed[file][1]

    def _read(self, file: Path, written: float) -> Workload | None:
        with file.open("rb") as opened:
            data = opened.read(MAX_STATUS_BYTES + 1)
        if len(data) > MAX_STATUS_BYTES:
            return _unreadable(file, f"it is over {MAX_STATUS_BYTES // 2**20} MiB")
        try:
            if b"<!DOCTYPE" in data.partition(b"<domstatus")[0]:
                raise ValueError("libvirt writes no DOCTYPE")
            return self._parse(fromstring(data), written)
        except (ParseError, ValueError, LookupError) as error:
            return _unreadable(file, str(error)[:80])

    def _parse(self, status: Element, written: float) -> Workload | None:
        if (domain := status.find("domain")) is None:
            raise ValueError("it holds no running domain; `path` must be the status folder")
        metadata = domain.findall("metadata/*")
        ours = next((e for e in metadata if e.tag == f"{{{NAMESPACE}}}vnf"), None)
        nova = next((e for e in metadata if e.tag.startswith("{" + _NOVA)), None)
        if ours is None and nova is None:
            return None
        name, uuid = domain.findtext("name", ""), domain.findtext("uuid", "")
        if (part := self._vcpus(status, uuid, written)) is None:
            return None
        nova = Element("instance") if nova is None else nova
        specs = nova.iterfind("{*}flavor/{*}extraSpecs/{*}extraSpec")
        labels = our_labels({s.get("name", ""): s.text or "" for s in specs}, EXTRA_SPEC_PREFIX)
        if ours is not None:
            labels |= ours.attrib or {"profile": ""}
        project = [_attribute(nova, "{*}owner/{*}project", "uuid")]
        project.append(nova.findtext("{*}owner/{*}project", ""))
        flavor = _attribute(nova, "{*}flavor", "name")
        return Workload(
            id=uuid or name,
            name=name,
            namespaces=tuple(filter(None, project)),
            labels=labels,
            software=f"{flavor} {_attribute(nova, '{*}root', 'uuid')}".strip(),
            flavor=flavor or None,
            parts={name: part},
            ports=tuple({port.name: port for port in self._ports(domain)}.values()),
            left_alone=_own_allocation(domain),
        )

    def _vcpus(self, status: Element, uuid: str, written: float) -> Part | None:
        """None until QEMU has started, and if its pid has passed to another process."""
        pid = int(status.get("pid", "0"))
        process, identity = self._table.find(pid), identify(pid) if pid > 0 else None
        if process is None or identity is None:
            return None
        if identity.started > written + _CLOCK_SLACK_S and uuid not in identity.command:
            return None
        threads = frozenset(int(v.get("pid", "0")) for v in status.iterfind("vcpus/vcpu")) - {0}
        if not threads and status.get("state") != "running":
            return None
        return Part(process, threads=threads or None)

    def _ports(self, domain: Element) -> Iterator[Port]:
        for device in domain.iterfind("devices/hostdev[@type='pci']"):
            if (address := _pci_address(device)) and is_network_vf(address, self._root):
                yield Port("vf", address, _aliases(device))
        for interface in domain.iterfind("devices/interface"):
            actual = next(interface.iterfind("actual"), interface)
            kind, name = actual.get("type"), _attribute(interface, "target", "dev")
            if kind == "hostdev":
                if address := _pci_address(actual) or _pci_address(interface):
                    yield Port("vf", address, _aliases(interface))
            elif kind == "vhostuser":
                if name := name or Path(_attribute(interface, "source", "path")).name:
                    yield Port("ovs", name, _aliases(interface))
            elif name:
                yield Port("macvtap" if kind == "direct" else "tap", name, _aliases(interface))


def _unreadable(file: Path, reason: str) -> Workload:
    return Workload(id=file.stem, name=file.stem, unknown=f"{file} cannot be read: {reason}")


def _own_allocation(domain: Element) -> str | None:
    for tag in ("cachetune", "memorytune"):
        if domain.find(f"cputune/{tag}") is not None:
            return f"libvirt gives it a resctrl group for <{tag}>; remove that or our label"
    return None


def _attribute(parent: Element, path: str, name: str) -> str:
    return next((found.get(name, "") for found in parent.iterfind(path)), "")


def _aliases(device: Element) -> tuple[str, ...]:
    """Names that last across restarts, unlike a tap's."""
    names = _attribute(device, "alias", "name"), _attribute(device, "mac", "address")
    return tuple(filter(None, names))


def _pci_address(device: Element) -> str | None:
    if (address := device.find("source/address")) is None or "bus" not in address.attrib:
        return None
    numbers = (int(address.get(key, "0"), 16) for key in ("domain", "bus", "slot", "function"))
    return "{:04x}:{:02x}:{:02x}.{:x}".format(*numbers)
