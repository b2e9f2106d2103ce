"""Looks at a host and drafts its config, for `nfvpermit init`.

What was found to work becomes a section. What the operator must confirm is commented out.
"""

import json
import re
import shutil
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from nfvpermit._common.text import printable
from nfvpermit.allocation import load_profiles
from nfvpermit.daemon.config.discover import PLATFORMS, DiscoverSettings, PlatformName
from nfvpermit.daemon.config.loading import Config
from nfvpermit.daemon.config.settings import CONFIG_VERSION, Settings
from nfvpermit.daemon.discovery.examination import survey
from nfvpermit.daemon.ingress import IngressSettings, host_problems
from nfvpermit.host.site import REAL_ROOT, Site, open_direct
from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.errors import DriverError, NotMounted
from nfvpermit_drivers.platforms.bare_metal import Candidate, find_candidates

HOW_TO_LABEL: dict[PlatformName, str] = {
    "cri": "give a pod's template the annotation nfvpermit/profile: learn",
    "docker": "docker run --label nfvpermit.profile=learn ... (or podman run)",
    "libvirt": "virsh metadata DOMAIN urn:nfvpermit:1 --key nfvpermit "
    "--set '<vnf profile=\"learn\"/>' --live --config",
}
_EXAMPLE_VNF = (
    "[[vnf]]",
    'name = "edge-fw"',
    'unit = "firewall.service"    # or cpus, pid, pidfile, cgroup',
    'ingress = { interface = "eth0" }',
)


@dataclass
class Draft:
    """The config's text, and what was seen on the way."""

    text: str = ""
    backend: str = "resctrl"
    needs_mount: bool = False
    platforms: list[PlatformName] = field(default_factory=list)
    vnfs: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)


def draft_config(site: Site) -> Draft:
    """Changes nothing on the host. A `--root` with a `run` folder also stands in for /run."""
    top = site.root if (site.root / "run").is_dir() else REAL_ROOT
    draft = Draft()
    why_none = _look_at_rdt(site, draft)
    sections = [*_platform_sections(site, top, draft), *_process_sections(top, draft)]
    if not draft.platforms and not draft.vnfs:
        draft.facts.append("Found nothing to protect yet.")
        why_none = why_none or "Nothing is protected yet. Remove this line when you add a section."
    if not draft.vnfs:
        sections.append(_commented("A VNF that is not on a platform:", *_EXAMPLE_VNF))
    head = _commented(
        "Drafted by `nfvpermit init`. After an edit, run `nfvpermit check` and `nfvpermit reload`.",
        "A VNF without a `profile` learns what it needs from the packets that it loses.",
    )
    head.append(f"version = {CONFIG_VERSION}")
    if why_none:
        draft.backend = "none"
        head += [*_commented(why_none), 'backend = "none"']
    metrics = _commented("For Prometheus:", "[metrics]", 'listen = "127.0.0.1:9477"')
    draft.text = "\n\n".join("\n".join(lines) for lines in (head, *sections, metrics)) + "\n"
    return draft


def _look_at_rdt(site: Site, draft: Draft) -> str | None:
    """Why the host's cache cannot be managed, if so."""
    try:
        with closing(open_direct(site)) as backend:
            host = backend.capabilities
    except NotMounted:
        draft.needs_mount = True
        draft.facts.append("RDT: the kernel has resctrl, but it is not mounted yet.")
        return None
    except DriverError as error:
        cause = str(error).partition(";")[0]  # its remedy is for other commands
        draft.facts.append(f"RDT: none, so VNFs will be measured but not isolated. {cause}.")
        return "This host has no usable resctrl, so VNFs are only measured."
    ways = f"{host.cache.ways} cache ways" if host.cache else "no cache allocation"
    count = len(host.domains)
    domains = (
        f"1 L3 domain, with {ways}" if count == 1 else f"{count} L3 domains, with {ways} in each"
    )
    draft.facts.append(f"RDT: {domains}.")
    return None


def _platform_sections(site: Site, top: Path, draft: Draft) -> list[list[str]]:
    config = Config(Path(), Path(), Settings(), load_profiles(), {}, {})
    sections = []
    for platform, facts in PLATFORMS.items():
        paths = (top / usual.lstrip("/") for usual in facts.usual_paths)
        # podman-docker links Docker's socket to Podman's.
        for path in {path.resolve(): path for path in paths if _exists(path)}.values():
            section = DiscoverSettings(platform=platform, path=str(path))
            found = survey(section, config, site.root)
            lines = _discover_section(section)
            if found.problem:
                draft.facts.append(f"Left out: {found.problem}.")
                sections.append(_commented(f"Left out: {found.problem}.", *lines))
                continue
            draft.platforms.append(platform)
            labelled = ", ".join(vnf.name for vnf in found.roster.vnfs) or "nothing"
            draft.facts.append(f"Platform: {platform} at {path}, with {labelled} labelled.")
            sections.append([f"# To protect a workload: {HOW_TO_LABEL[platform]}", *lines])
    if "docker" not in draft.platforms and top == REAL_ROOT and shutil.which("podman"):
        draft.facts.append(
            "Podman has no socket; `systemctl enable --now podman.socket` makes one."
        )
    return sections


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except PermissionError:  # asking it will say so
        return True


def _discover_section(section: DiscoverSettings) -> list[str]:
    lines = [
        "[[discover]]",
        f"platform = {_toml(section.platform)}",
        f"path = {_toml(section.path)}",
        f"max_priority = {section.max_priority}            # the most that a label may claim",
        f"max_min_gbps = {section.max_min_gbps:g}",
    ]
    if section.platform != "docker":
        tenants = "namespaces" if section.platform == "cri" else "OpenStack projects"
        lines.append(f'# namespaces = ["edge"]      # the {tenants} allowed; default: all')
    return lines


def _process_sections(top: Path, draft: Draft) -> list[list[str]]:
    candidates, sections = find_candidates(top / "run"), []
    for found in candidates:
        what = "a DPDK application" if found.telemetry else "busy"
        where = f" on CPUs {format_cpu_list(found.cpus)}" if found.cpus else ""
        seen = f"{found.name} (pid {found.pid}) is {what}{where}"
        if found.is_on_a_platform:
            draft.facts.append(f"Process: {seen}, in a container or VM; label that to protect it.")
            continue
        others = [other for other in candidates if other is not found]
        ingress, doubt = _ingress(found)
        lines = ["[[vnf]]", f"name = {_toml(name := _name(found, others))}"]
        lines += [_selection(found, others), f"ingress = {_inline_table(ingress)}"]
        if doubt:
            draft.facts.append(f"Process: {seen}. It is commented out: {doubt}.")
            sections.append(_commented(f"{seen}. Left out: {doubt}.", *lines))
        else:
            draft.facts.append(f"Process: {seen}. It is the VNF {name}.")
            draft.vnfs.append(name)
            sections.append([*_commented(f"{seen}."), *lines])
    return sections


def _name(found: Candidate, others: list[Candidate]) -> str:
    def plain(candidate: Candidate) -> str:
        prefix = candidate.telemetry.parent.name if candidate.telemetry else "rte"
        name = candidate.unit or (candidate.name if prefix == "rte" else prefix)  # DPDK's default
        return re.sub(r"[^\w.-]+", "-", name.removesuffix(".service"), flags=re.ASCII)[:100]

    name = plain(found)
    return f"{name}-{found.pid}" if not name or name in map(plain, others) else name


def _selection(found: Candidate, others: list[Candidate]) -> str:
    """The choice that best survives a restart, among those that no other candidate shares."""
    if found.unit and all(other.unit != found.unit for other in others):
        return f"unit = {_toml(found.unit)}"
    if found.cpus and all(other.cpus.isdisjoint(found.cpus) for other in others):
        return f"cpus = {_toml(format_cpu_list(found.cpus))}"
    return f"pid = {found.pid}  # lost at its next start; prefer unit, pidfile or cpus"


def _ingress(found: Candidate) -> tuple[IngressSettings, str | None]:
    """The likeliest source, and why it cannot be relied on, if so."""
    if found.telemetry:
        ingress = IngressSettings(dpdk=str(found.telemetry), port=0)
    else:
        ingress = IngressSettings(interface=next(iter(found.interfaces), "eth0"), netns=found.netns)
        if not found.interfaces:
            return ingress, "its interface is not known; name it"
        if len(found.interfaces) > 1:
            return ingress, f"it has the interfaces {', '.join(found.interfaces)}; choose one"
    return ingress, next(iter(host_problems(ingress, Path())), None)


def _inline_table(ingress: IngressSettings) -> str:
    given = msgspec.structs.asdict(ingress).items()
    return "{ " + ", ".join(f"{k} = {_toml(v)}" for k, v in given if v is not None) + " }"


def _toml(value: object) -> str:
    return json.dumps(printable(value) if isinstance(value, str) else value, ensure_ascii=False)


def _commented(*lines: str) -> list[str]:
    return [f"# {printable(line)}" for line in lines]
