"""What other programs have changed in our groups, in words for the log."""

import os
from collections.abc import Iterator, Mapping

from nfvpermit.host.cache.schemata import describe, overlaid
from nfvpermit.host.cache.snapshot import Snapshot, Tasks
from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.rdt import Setting


def drift(
    left: Snapshot,
    found: Snapshot,
    targets: Mapping[int, Mapping[str, Setting]],
    tasks: Mapping[str, Tasks],
) -> Iterator[tuple[str, str]]:
    """Each (group, change) since we `left` the host that we will undo.

    `targets` has the values that we were keeping, by domain and group, and `tasks` what belongs
    to each VNF now.
    """
    for group, before in left.values.items():
        if group not in found.values:
            yield group, "it had been removed, or resctrl mounted again"
            continue
        for domain, target in targets.items():
            now = found.values[group].get(domain)
            if now is None or now == before.get(domain) or group not in target:
                continue
            if overlaid(now, target[group]) != now:
                yield group, f"another program had set {describe(now)} in L3 domain {domain}"
    theirs = frozenset[int]().union(*(group.cpus for group in found.foreign))
    for group, now_held in found.tasks.items():
        before_held = left.tasks.get(group, now_held)
        if now_held.cpus != (before_held.cpus & found.capacity.online) - theirs:
            yield group, f"its CPUs had become {format_cpu_list(now_held.cpus) or 'none'}"
        moved = [
            thread
            for thread in before_held.threads - now_held.threads
            if any(thread in mine.threads for mine in tasks.values())
            and os.access(f"/proc/{thread}", os.F_OK)
        ]
        if moved:
            yield group, f"{len(moved)} of its threads had been moved out"
