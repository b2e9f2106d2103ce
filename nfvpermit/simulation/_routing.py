"""The fewest-hops path between two hosts. Routers forward; hosts do not."""

from collections.abc import Mapping
from math import inf

from nfvpermit.simulation._model import Host, Link, Router, Topology


def ideal_switch(hosts: Mapping[str, Host]) -> Topology:
    """All hosts on one switch that adds no delay and limits nothing."""
    name = "switch"
    while name in hosts:
        name += "'"
    ends = [pair for host in hosts for pair in ((host, name), (name, host))]
    links = [Link(source=source, target=target) for source, target in ends]
    return Topology(routers={name: Router()}, links=links)


def host_bandwidths(host: Host) -> tuple[float, float]:
    """Into and out of a host."""
    either = host.network_bytes_s
    return host.ingress_bytes_s or either, host.egress_bytes_s or either


class Paths:
    """Paths through a topology. Of equally short ones, that whose links are listed first wins."""

    def __init__(self, hosts: Mapping[str, Host], topology: Topology) -> None:
        self.topology = topology
        self._hosts = hosts
        self._up: dict[str, list[Link]] = {host: [] for host in hosts}
        self._down: dict[str, list[Link]] = {host: [] for host in hosts}
        self._across: dict[str, list[Link]] = {router: [] for router in topology.routers}
        self._trees: dict[str, dict[str, Link | None]] = {}
        for link in topology.links:
            if link.source in hosts:
                self._up[link.source].append(link)
            elif link.target in hosts:
                self._down[link.target].append(link)
            else:
                self._across[link.source].append(link)

    def between(self, sender: str, receiver: str) -> list[Link]:
        """The links from one host to another that it reaches."""
        paths = (
            [up, *self._trace(up.target, down.source), down]
            for up in self._up[sender]
            for down in self._down[receiver]
            if down.source in self._tree(up.target)
        )
        return min(paths, key=len)

    def first_gap(self, senders: list[str], receivers: list[str]) -> tuple[str, str] | None:
        """A sender and a receiver on another host that it cannot reach, if there is one."""
        unreached: dict[tuple[str, ...], list[str]] = {}
        for sender in senders:
            gateways = tuple([link.target for link in self._up[sender]])
            if gateways not in unreached:
                trees = [self._tree(router) for router in gateways]
                unreached[gateways] = [
                    receiver
                    for receiver in dict.fromkeys(receivers)
                    if not any(d.source in tree for d in self._down[receiver] for tree in trees)
                ]
            for receiver in unreached[gateways]:
                if receiver != sender:
                    return sender, receiver
        return None

    def bytes_s(self, link: Link) -> float:
        """A link's bandwidth, which is that of its slower end."""
        return min(self._bandwidths(link.source)[1], self._bandwidths(link.target)[0])

    def delay_s(self, path: list[Link]) -> float:
        """The latency of a path's links and routers (PerfSim Eq. 22)."""
        routers = self.topology.routers
        in_routers = sum([routers[link.source].latency_s for link in path[1:]])
        return in_routers + sum([link.latency_s for link in path])

    def _bandwidths(self, node: str) -> tuple[float, float]:
        """Into and out of a host, or one port of a router."""
        if node in self._hosts:
            return host_bandwidths(self._hosts[node])
        router = self.topology.routers[node]
        either = router.port_bytes_s or inf
        return router.ingress_bytes_s or either, router.egress_bytes_s or either

    def _tree(self, root: str) -> dict[str, Link | None]:
        """Each router that `root` reaches, with the last link of the way there."""
        if root not in self._trees:
            tree: dict[str, Link | None] = {root: None}
            queue = [root]
            for router in queue:
                for link in self._across[router]:
                    if link.target not in tree:
                        tree[link.target] = link
                        queue.append(link.target)
            self._trees[root] = tree
        return self._trees[root]

    def _trace(self, root: str, router: str) -> list[Link]:
        tree, links = self._tree(root), []
        while link := tree[router]:
            links.append(link)
            router = link.source
        return links[::-1]
