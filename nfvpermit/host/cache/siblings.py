"""VNFs that a hyperthread slows down. No I/O.

Where `thread_throttle_mode` is `max`, both threads of a core run at the lower of their two
bandwidth limits.
"""

from collections.abc import Iterator, Mapping

from nfvpermit.allocation import Grant
from nfvpermit.host.capacity import WHOLE_PERCENT, Capacity
from nfvpermit.host.members import Members

_BEST_EFFORT = "best effort"


def shared_cores(capacity: Capacity, members: Mapping[str, Members]) -> Iterator[str]:
    """A warning for each VNF that has only one thread of some core, whatever the grants."""
    siblings = capacity.bandwidth.siblings if capacity.bandwidth else {}
    users = {cpu: vnf for vnf, mine in members.items() for cpu in mine.runs_on}
    for vnf, mine in members.items():
        own = mine.runs_on
        if pairs := [(cpu, sibling) for cpu in own for sibling in siblings.get(cpu, own) - own]:
            cpu, sibling = min(pairs)
            yield (
                f"{vnf}: its CPU {cpu} shares a core with CPU {sibling} of "
                f"{users.get(sibling, _BEST_EFFORT)}, and both run at the lower of their two "
                "bandwidth limits; give it the whole core"
            )


def slowed_by_siblings(
    capacity: Capacity,
    grants: Mapping[int, Mapping[str, Grant | None]],
    members: Mapping[str, Members],
) -> dict[str, str]:
    """For each VNF that runs below its granted bandwidth, the two CPUs and the remedy."""
    siblings = capacity.bandwidth.siblings if capacity.bandwidth else {}
    slowed = {}
    for domain, here in grants.items() if siblings else ():
        percents = {vnf: grant.percent for vnf, grant in here.items() if grant}
        best_effort = WHOLE_PERCENT - sum(percents.values()), _BEST_EFFORT
        lowest: dict[int, tuple[int, str]] = {}  # by CPU: the percent, and whose it is
        for vnf in sorted(percents, key=percents.__getitem__, reverse=True):
            lowest |= dict.fromkeys(members[vnf].runs_on, (percents[vnf], vnf))
        for vnf, percent in percents.items():
            own = members[vnf].runs_on & capacity.host.domains.get(domain, frozenset())
            neighbours = [
                (*lowest.get(sibling, best_effort), cpu, sibling)
                for cpu in own
                for sibling in siblings.get(cpu, own) - own
            ]
            if neighbours and min(neighbours)[0] < percent:
                limit, other, cpu, sibling = min(neighbours)
                slowed[vnf] = (
                    f"its CPU {cpu} shares a core with CPU {sibling} of {other}, so it runs at "
                    f"{limit}% of memory bandwidth, not {percent}%; give it the whole core"
                )
    return slowed
