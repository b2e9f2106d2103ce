"""From a workload and its labels to a VNF, within what the host's config allows.

Tenants write the labels. A label therefore only chooses among the containers and ports that the
platform reported for that same workload; none is ever used as a path or a process id.
"""

import re
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nfvpermit._common.errors import quoted, suggestion
from nfvpermit.daemon.config.discover import PLATFORMS, DiscoverSettings
from nfvpermit.daemon.config.loading import Config
from nfvpermit.daemon.config.validation import LEARN, MAX_NAME_BYTES, no_such_profile
from nfvpermit.daemon.ingress import IngressSettings, ingress_problems
from nfvpermit.daemon.ingress.settings import pci_address
from nfvpermit.daemon.roster import Terms, Vnf
from nfvpermit_drivers.platforms.workload import MAX_WORKLOADS, Port, Workload
from nfvpermit_drivers.processes.threads import Part, Selector

LABELS = ("profile", "priority", "min_gbps", "sla_gbps", "interface", "containers", "workload")
MAX_LABEL_LENGTH = 256
_WHOLE_NUMBER = re.compile(r"[0-9]{1,9}")
_NUMBER = re.compile(r"([0-9]{1,9}(\.[0-9]*)?|\.[0-9]+)([eE]-?[0-9])?")


class Verdict(NamedTuple):
    """The VNF, unless the workload was refused, and what the operator should be told."""

    vnf: Vnf | None
    warnings: tuple[str, ...]


class _Refusal(Exception):
    """Why one workload is not protected, with the remedy."""


def is_allowed(workload: Workload, section: DiscoverSettings) -> bool:
    """Whether the host's config lets this workload's tenant have VNFs."""
    return section.namespaces is None or any(n in section.namespaces for n in workload.namespaces)


def judge(workload: Workload, section: DiscoverSettings, config: Config) -> Verdict:
    """The workload's VNF, or a warning that says why it has none."""
    name = _shortened(workload.name)
    subject = f"{name if name.isprintable() else quoted(name)} ({section.platform})"
    reader = _LabelReader(workload, section, config)
    try:
        vnf = reader.vnf(name)
    except _Refusal as refusal:
        verb = "is left alone" if str(refusal) == workload.left_alone else "is not protected"
        return Verdict(None, (f"{subject} {verb}: {refusal}",))
    return Verdict(vnf, tuple(f"{subject}: {note}" for note in reader.notes))


def netns_of(pid: int) -> str:
    """The path of a process's network namespace."""
    return f"/proc/{pid}/ns/net"


class _LabelReader:
    """Builds one workload's VNF from its labels. A bad label raises `_Refusal`."""

    def __init__(self, workload: Workload, section: DiscoverSettings, config: Config) -> None:
        self.notes: list[str] = []
        self._workload = workload
        self._section = section
        self._config = config
        self._prefix = PLATFORMS[section.platform].label_prefix
        self._labels = {key: value.strip() for key, value in workload.labels.items()}
        if workload.flavor in section.flavors:
            self._labels.setdefault("profile", section.flavors[workload.flavor])

    def vnf(self, name: str) -> Vnf:
        self._check_workload(name)
        self._check_labels()
        profile_name = self._labels["profile"]
        profile = None if profile_name == LEARN else self._config.profiles.get(profile_name)
        if profile is None and profile_name != LEARN:
            how = f"Use {LEARN!r} to learn it"
            raise _Refusal(no_such_profile(profile_name, self._config.profiles, how))
        learns = profile is None or self._config.settings.learn
        terms = self._terms(learns, None if learns or not profile else profile.top_gbps)
        parts = self._parts()
        return Vnf(
            name=name,
            selector=Selector(parts=parts),
            ingress=self._ingress(parts[0]),
            profile=profile,
            profile_is_bundled=profile is not None and profile_name in self._config.bundled,
            terms=terms,
            origin=self._section.platform,
            workload=self._replica_key(),
        )

    def _check_workload(self, name: str) -> None:
        workload = self._workload
        if workload.unknown:
            raise _Refusal(workload.unknown)
        if not is_allowed(workload, self._section):
            if not workload.namespaces:
                raise _Refusal("it belongs to no project, and [[discover]] sets `namespaces`")
            tenant = quoted(workload.namespaces[-1])
            raise _Refusal(f"{tenant} is not among the `namespaces` that [[discover]] allows")
        if workload.left_alone:
            raise _Refusal(workload.left_alone)
        if not workload.parts:
            raise _Refusal(f"only the first {MAX_WORKLOADS} labelled workloads are followed")
        if not name.strip() or "/" in name or not name.isprintable():
            raise _Refusal("its name is blank, or has a '/' or a control character; rename it")

    def _check_labels(self) -> None:
        for key, value in self._labels.items():
            if key not in LABELS:
                label = quoted(self._prefix + key)
                raise _Refusal(f"{label} is not one of our labels; {suggestion(key, LABELS)}")
            if len(value) > MAX_LABEL_LENGTH:
                raise self._bad(key, f"is over {MAX_LABEL_LENGTH} characters; shorten it")
        if not self._labels.get("profile"):
            raise _Refusal(f"{self._prefix}profile is missing; give a profile's name, or {LEARN!r}")

    def _terms(self, learns: bool, top_gbps: float | None) -> Terms:
        priority = self._labels.get("priority", "1")
        if not _WHOLE_NUMBER.fullmatch(priority) or int(priority) < 1:
            raise self._bad("priority", "must be a whole number, 1 or more")
        min_gbps, sla_gbps = self._gbps("min_gbps") or 0.0, self._gbps("sla_gbps")
        if sla_gbps == 0:
            raise self._bad("sla_gbps", "must be more than 0")
        if sla_gbps is not None and min_gbps > sla_gbps:
            raise self._bad("min_gbps", f"is above sla_gbps, {sla_gbps:g}; lower it")
        min_gbps = self._capped("min_gbps", min_gbps, self._section.max_min_gbps)
        if top_gbps is not None and min_gbps > top_gbps:
            raise self._bad("min_gbps", f"is above its profile's maximum; use {top_gbps:g} or less")
        return Terms(
            priority=int(self._capped("priority", int(priority), self._section.max_priority)),
            min_gbps=min_gbps,
            sla_gbps=sla_gbps,
            learn=learns,
            loss_budget=self._config.settings.loss_budget,
        )

    def _gbps(self, key: str) -> float | None:
        if key in self._labels and not _NUMBER.fullmatch(self._labels[key]):
            raise self._bad(key, "must be a number of Gbps without a unit, such as 2.5")
        return float(self._labels[key]) if key in self._labels else None

    def _capped(self, key: str, claimed: float, most: float) -> float:
        if claimed > most:
            self.notes.append(
                f"{self._prefix}{key} is {claimed:.12g}, and this host's max_{key} lowers it "
                f"to {most:g}"
            )
        return min(claimed, most)

    def _parts(self) -> tuple[Part, ...]:
        parts = self._workload.parts
        if "containers" not in self._labels:
            return tuple(parts.values())
        names = {name.strip() for name in self._labels["containers"].split(",")}
        if names.isdisjoint(parts):
            raise self._bad("containers", f"names none that runs; {_one_of(parts)}")
        return tuple(part for name, part in parts.items() if name in names)

    def _ingress(self, part: Part) -> IngressSettings | None:
        if (port := self._port()) is None:
            return None
        match port.kind:
            case "inside":
                netns = None if self._workload.shares_host_network else netns_of(part.process.pid)
                ingress = IngressSettings(interface=port.name, netns=netns)
            case "tap":  # what the host sends is what the guest receives
                ingress = IngressSettings(interface=port.name, direction="tx")
            case "macvtap":
                ingress = IngressSettings(interface=port.name)
            case "ovs":
                ingress = IngressSettings(ovs=port.name)
            case "vf":
                ingress = IngressSettings(vf=port.name)
        for problem in ingress_problems(ingress, self._config.folder):
            raise _Refusal(problem.message)
        return ingress

    def _port(self) -> Port | None:
        ports, label = self._workload.ports, f"{self._prefix}interface"
        if wanted := self._labels.get("interface"):
            if port := _port_named(wanted, ports):
                return port
            if self._workload.shares_host_network:  # all of the host's interfaces are its own
                return Port("inside", wanted)
            names = [name for port in ports for name in (port.name, *port.aliases[:1])]
            raise self._bad("interface", f"is not one of its interfaces; {_one_of(names)}")
        if len(ports) > 1:
            self.notes.append(
                f"it has {len(ports)} interfaces, and only {quoted(ports[0].name)} is measured; "
                f"choose one with {label}"
            )
        if ports or self._config.settings.backend == "none":
            return ports[0] if ports else None
        if self._workload.shares_host_network:
            raise _Refusal(f"it is on the host's network; name its ingress with {label}")
        raise _Refusal("it has no interface whose traffic can be measured; attach one")

    def _replica_key(self) -> str | None:
        """What replicas have in common. It names the tenant, so tenants never share learning."""
        kind = self._labels.get("workload")
        if not kind and self._workload.software:
            kind = f"{self._labels['profile']} {self._workload.software}"
        tenant = next(iter(self._workload.namespaces), "")
        return f"{self._section.platform}/{tenant}/{_shortened(kind)}" if kind else None

    def _bad(self, key: str, complaint: str) -> _Refusal:
        return _Refusal(f"{self._prefix}{key} = {quoted(self._labels[key])} {complaint}")


def _port_named(wanted: str, ports: Sequence[Port]) -> Port | None:
    """An exact name wins. MAC and PCI addresses may be in either letter case."""
    for spelling in (wanted, pci_address(wanted), wanted.lower()):
        for port in ports:
            if spelling in (port.name, *port.aliases):
                return port
    return None


def _one_of(names: Iterable[str]) -> str:
    return suggestion("", names).replace("none is defined", "it has none")


def _shortened(text: str) -> str:
    """Short enough for a resctrl group's name. A checksum keeps long names apart."""
    encoded = text.encode(errors="replace")
    if len(encoded) <= MAX_NAME_BYTES:
        return text
    start = encoded[: MAX_NAME_BYTES - 9].decode(errors="ignore")
    return f"{start}-{zlib.crc32(encoded):08x}"
