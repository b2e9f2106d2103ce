"""Whose the CPUs and threads in a group are. No I/O."""

from collections.abc import Iterable, Mapping

from nfvpermit.host.cache.snapshot import Placement, Snapshot, Tasks
from nfvpermit.host.members import Members
from nfvpermit_drivers.cpu_lists import format_cpu_list


def available_tasks(members: Members, snapshot: Snapshot) -> tuple[Tasks, str | None]:
    """The online CPUs and the threads of a VNF that no other tool holds; and who holds the rest."""
    cpus, threads, problem = members.cpus & snapshot.capacity.online, members.threads, None
    for other in snapshot.foreign:
        if held := cpus & other.cpus:
            problem = f"another tool's group, {other.name}, holds CPU {format_cpu_list(held)}"
        elif held := threads & other.threads:
            problem = f"another tool's group, {other.name}, holds {len(held)} of its threads"
        cpus, threads = cpus - other.cpus, threads - other.threads
    return Tasks(cpus, threads), problem


def joined(parts: Iterable[Tasks]) -> Tasks:
    """The CPUs and threads of several VNFs together."""
    cpus, threads = zip(Tasks(), *parts, strict=True)
    return Tasks(frozenset().union(*cpus), frozenset().union(*threads))


def is_free(placements: Mapping[str, Placement], vnf: str, wanted: Placement) -> bool:
    """Whether no other VNF uses a group in the domains where this one wants it."""
    return not any(
        at.group == wanted.group and not at.domains.isdisjoint(wanted.domains)
        for other, at in placements.items()
        if other != vnf
    )


def recognised(snapshot: Snapshot, members: Mapping[str, Members]) -> dict[str, Placement]:
    """Each VNF's placement, with those that an earlier run left.

    A VNF is in the group that has most of its CPUs or threads, or else in an unused group of its
    name. The host itself is the record, so no kill and no lost file can make it wrong.
    """
    placements = {vnf: at for vnf, at in snapshot.placements.items() if vnf in members}
    matches = [
        (vnf, group, count)
        for vnf, mine in members.items()
        if vnf not in placements
        for group, held in snapshot.tasks.items()
        if (count := len(mine.cpus & held.cpus) + len(mine.threads & held.threads))
    ]
    # Of two VNFs that now meet in a domain, the one in fewer domains has more likely stayed put.
    matches.sort(key=lambda m: (len(members[m[0]].domains), -m[2], m[0] != m[1]))
    for vnf, group, _ in matches:
        domains, cpus = members[vnf].domains, members[vnf].cpus & snapshot.tasks[group].cpus
        if cpus:  # they tell where it ran, even if the config has changed since
            domains = tuple(d for d in domains if cpus & snapshot.capacity.host.domains[d])
        found = Placement(group, frozenset(domains))
        if vnf not in placements and is_free(placements, vnf, found):
            placements[vnf] = found
    unused = snapshot.tasks.keys() - {at.group for at in placements.values()}
    for vnf in sorted(unused & members.keys() - placements.keys()):
        placements[vnf] = Placement(vnf, frozenset(members[vnf].domains))
    return placements
