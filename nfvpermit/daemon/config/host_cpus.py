"""CPU lists such as `4-N`, whose meaning depends on the host that a command works on."""

from contextlib import closing
from functools import cache
from typing import Any

from nfvpermit.host.site import Site, open_direct
from nfvpermit_drivers.cpu_lists import depends_on_host, name_last_cpu
from nfvpermit_drivers.topology import online_cpus


def spell_out_cpu_lists(data: dict[str, Any], site: Site) -> None:
    """In a config's plain values, put the site's last online CPU in place of each `N`."""

    @cache
    def last_cpu() -> int:
        if not site.dry_run:
            return max(online_cpus(site.root))
        with closing(open_direct(site)) as backend:
            return max(frozenset().union(*backend.capabilities.domains.values()))

    pending: list[object] = [data]
    for value in pending:
        if isinstance(value, list):
            pending.extend(value)
        elif isinstance(value, dict):
            pending.extend(value.values())
            if isinstance(cpus := value.get("cpus"), str) and depends_on_host(cpus):
                value["cpus"] = name_last_cpu(cpus, last_cpu())
