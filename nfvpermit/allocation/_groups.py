"""Which VNFs get one of the host's few groups, and which of them share one.

A group has one mask for each L3 domain, so VNFs that run in different domains can share a group
and lose nothing. VNFs of one domain each always fit while no domain has more of them than the
host has groups. VNFs that span domains make it a graph colouring problem, so they are packed
first.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from nfvpermit.allocation._plan import Category, Decision, Demand

Decisions = dict[int, dict[str, Decision]]  # by L3 domain, then VNF
Domains = frozenset[int]  # where a VNF can run, with or without a grant there

_MAX_PACKING_STEPS = 2000


def keep_to_group_limit(
    demands: Mapping[int, Sequence[Demand]], decisions: Decisions, limit: int
) -> Decisions:
    """Take the grants from the VNFs for which no group is left, even a shared one."""
    holders = {
        demand.name: demand
        for domain, here in demands.items()
        for demand in here
        if decisions[domain][demand.name].grant
    }
    if len(holders) <= limit:
        return decisions
    runs_in = domains_by_vnf(decisions)
    if groups_suffice([runs_in[name] for name in holders], limit):
        return decisions
    with_group = {demand.name for here in demands.values() for demand in here if demand.held}

    def rank(name: str) -> tuple[bool, int, bool, bool]:
        guaranteed = all(decisions[domain][name].guaranteed for domain in runs_in[name])
        return holders[name].min_gbps > 0, holders[name].priority, guaranteed, name in with_group

    ranked = sorted(holders, key=rank, reverse=True)
    left_out = set(without_group({name: runs_in[name] for name in ranked}, limit))
    reason = f"left out: all {limit} of the host's groups are in use, so it shares best effort"
    return {
        domain: {
            name: replace(
                decision, grant=None, category=Category.ACQUIRE, guaranteed=False, reason=reason
            )
            if name in left_out
            else decision
            for name, decision in here.items()
        }
        for domain, here in decisions.items()
    }


def domains_by_vnf(by_domain: Mapping[int, Iterable[str]]) -> dict[str, Domains]:
    """The domains that list each VNF."""
    found: dict[str, Domains] = {}
    for domain, names in by_domain.items():
        for name in names:
            found[name] = found.get(name, frozenset()) | {domain}
    return found


def groups_suffice(vnfs: Sequence[Domains], limit: int) -> bool:
    """Whether `limit` groups can hold VNFs that run in these domains."""
    load = Counter(domain for domains in vnfs for domain in domains)
    return max(load.values(), default=0) <= limit and _pack(_spanning(vnfs), limit) is not None


def without_group(vnfs: Mapping[str, Domains], limit: int) -> list[str]:
    """The VNFs that find no group when each in turn takes one."""
    load: Counter[int] = Counter()
    spanning: list[Domains] = []
    left_out = []
    for name, domains in vnfs.items():
        if any(load[domain] >= limit for domain in domains) or (
            len(domains) > 1 and _pack(_spanning([*spanning, domains]), limit) is None
        ):
            left_out.append(name)
            continue
        load.update(domains)
        spanning += [domains] * (len(domains) > 1)
    return left_out


def assign_groups(
    vnfs: Mapping[str, Domains], present: Mapping[str, str], limit: int, *, renames: bool = True
) -> dict[str, str]:
    """The group of each VNF that can have one. No two VNFs of a group have a domain in common.

    While there is a group for each, it has the VNF's name. Otherwise, or without `renames`, VNFs
    stay in their `present` groups where they can, the earlier first, and the rest fill the gaps.
    """
    if renames and len(vnfs) <= limit:
        return {name: name for name in vnfs}
    if not groups_suffice(list(vnfs.values()), limit):
        left_out = set(without_group(vnfs, limit))
        vnfs = {name: domains for name, domains in vnfs.items() if name not in left_out}
    staying = [(name, group) for name, group in present.items() if name in vnfs]
    assigned = _fill(vnfs, staying, limit)
    if len(assigned) < len(vnfs):  # those that stayed are in the way of one that spans domains
        assigned = _fill(vnfs, _repacked(vnfs, present, limit) + staying, limit)
    return assigned


def _fill(
    vnfs: Mapping[str, Domains], wishes: Iterable[tuple[str, str]], limit: int
) -> dict[str, str]:
    """Grant each (VNF, group) wish that fits, then place the other VNFs, the widest first."""
    assigned: dict[str, str] = {}
    used: dict[str, Domains] = {}

    def place(name: str, group: str) -> bool:
        fits = used[group].isdisjoint(vnfs[name]) if group in used else len(used) < limit
        if fits:
            assigned[name], used[group] = group, used.get(group, frozenset()) | vnfs[name]
        return fits

    for name, group in wishes:
        if name not in assigned:
            place(name, group)
    for name in sorted(vnfs, key=lambda name: -len(vnfs[name])):
        if name not in assigned:
            any(place(name, group) for group in (name, *used, _unused_name(name, used)))
    return assigned


def _repacked(
    vnfs: Mapping[str, Domains], present: Mapping[str, str], limit: int
) -> list[tuple[str, str]]:
    """A group for each VNF that spans domains, packed so that all the others fit as well."""
    names = sorted((n for n in vnfs if len(vnfs[n]) > 1), key=lambda n: _widest_first(vnfs[n]))
    numbers = _pack(tuple(vnfs[name] for name in names), limit) or ()
    groups: dict[int, str] = {}
    for name, number in zip(names, numbers, strict=True):
        if number not in groups:
            known = (g for g in (present.get(name), *present.values()) if g not in groups.values())
            groups[number] = next(filter(None, known), _unused_name(name, groups.values()))
    return [(name, groups[number]) for name, number in zip(names, numbers, strict=True)]


def _unused_name(name: str, taken: Iterable[str]) -> str:
    """A VNF's name, marked if other VNFs have kept a group of that name."""
    names = set(taken)
    while name in names:
        name += "+"
    return name


def _widest_first(domains: Domains) -> tuple[int, list[int]]:
    return -len(domains), sorted(domains)


def _spanning(vnfs: Iterable[Domains]) -> tuple[Domains, ...]:
    return tuple(sorted((domains for domains in vnfs if len(domains) > 1), key=_widest_first))


@lru_cache(maxsize=1024)
def _pack(vnfs: tuple[Domains, ...], limit: int) -> tuple[int, ...] | None:
    """A group number for each VNF, by first fit with a bounded amount of backtracking."""
    used: list[Domains] = [frozenset()] * limit
    chosen: list[int] = []
    first_to_try = 0
    for _ in range(len(vnfs) + _MAX_PACKING_STEPS):
        if len(chosen) == len(vnfs):
            return tuple(chosen)
        domains = vnfs[len(chosen)]
        # Groups with the same domains in use are interchangeable, so only the first is tried.
        free = (n for n in range(first_to_try, limit) if used[n].isdisjoint(domains))
        number = next((n for n in free if used.index(used[n]) == n), None)
        if number is not None:
            used[number] |= domains
            chosen.append(number)
            first_to_try = 0
        elif chosen:
            number = chosen.pop()
            used[number] -= vnfs[len(chosen)]
            first_to_try = number + 1
        else:
            break
    return None
