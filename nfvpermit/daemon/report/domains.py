"""The status of the L3 domains and of other tools' groups, as the host has them."""

from collections.abc import Collection
from functools import lru_cache

from nfvpermit.daemon.status import DomainStatus, ForeignGroupStatus, Holding
from nfvpermit.host.cache.snapshot import Snapshot
from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.rdt import DEFAULT_GROUP

BEST_EFFORT = "best effort"
_cpu_list = lru_cache(maxsize=256)(format_cpu_list)


def domain_status(host: Snapshot, domain: int, names: Collection[str]) -> DomainStatus:
    """One domain's ways and bandwidth, with the holdings of the VNFs in `names`."""
    capacity, settings = host.capacity, host.settings(domain)
    cache = capacity.host.cache
    pool = host.pool(domain)

    def holding(name: str, group: str) -> Holding:
        mask, bandwidth, _ = settings[group]
        return Holding(
            name=name,
            mask=mask,
            llc_ways=(mask or 0).bit_count(),
            mba_percent=capacity.to_percent(bandwidth),
            mba_applied_percent=host.applied_percent(group, domain),
            group=host.folders.get(group),
        )

    vnfs = [holding(name, group) for name, group in host.owners(domain).items() if name in names]
    return DomainStatus(
        id=domain,
        cpus=_cpu_list(capacity.host.domains[domain]),
        ways=cache.ways if cache else 0,
        io_mask=cache.io_mask if cache else 0,
        pool_ways=pool.ways,
        pool_percent=pool.percent,
        free_ways=max(pool.ways - sum(vnf.llc_ways for vnf in vnfs), 0),
        free_percent=max(pool.percent - sum(vnf.mba_percent for vnf in vnfs), 0),
        best_effort=holding(BEST_EFFORT, DEFAULT_GROUP),
        vnfs=vnfs,
    )


def foreign_status(host: Snapshot, domains: list[DomainStatus]) -> list[ForeignGroupStatus]:
    """Other tools' groups, and the ways of our VNFs that they can also fill."""
    return [
        ForeignGroupStatus(
            name=group.name,
            shared=[
                ForeignGroupStatus.Overlap(vnf=vnf.name, domain=domain.id, mask=shared)
                for domain in domains
                if domain.id in group.settings
                for vnf in domain.vnfs
                if (shared := (vnf.mask or 0) & (group.settings[domain.id].mask or 0))
            ],
        )
        for group in host.foreign
    ]
