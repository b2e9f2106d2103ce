"""One scenario of a file as a Scenario: names are looked up, and units converted."""

from nfvpermit._common.errors import quoted
from nfvpermit._common.schema import KeyPath, Problem
from nfvpermit.simulation import _format as fmt
from nfvpermit.simulation._model import (
    GIGABYTE,
    MAX_HOSTS,
    MAX_ROUTERS,
    Algorithm,
    Chain,
    Endpoint,
    Host,
    Link,
    Router,
    Scenario,
    Scheduler,
    Service,
    Thread,
    Topology,
)
from nfvpermit.simulation._resolve_chains import ChainResolver

_NS = 1e-9
# Hosts are written in GB and PerfSim's requests in bytes; nobody means a million of the one, or
# fewer of the other.
_LEAST_SIZE_IN_BYTES = 1e6
_ALGORITHMS: dict[str, Algorithm] = {
    "LeastFit": "least-allocated",
    "LeastAllocated": "least-allocated",
    "FirstFit": "first-fit",
    "FirstFitDecreasing": "first-fit-decreasing",
}


class Resolver(ChainResolver):
    """Builds one scenario: its hosts, network and services, around its chains."""

    def scenario(self) -> Scenario:
        """The scenario, which is whole only if there are no `problems`."""
        hosts, topology = self._cluster()
        chains = self._chains()
        timeout = self._optional(self._entry.network_timeout, (*self._at, "network_timeout"))
        return Scenario(
            hosts=hosts,
            services=self._services(chains),
            chains=chains,
            topology=topology,
            scheduler=self._scheduler(),
            cache_model=self._document.cache_model,
            network_timeout_s=timeout and timeout * _NS,
        )

    def _cluster(self) -> tuple[dict[str, Host], Topology | None]:
        document = self._document
        name = self._choose(document.topologies, self._entry.topology, "topology")
        at: KeyPath = ("equipments", "hosts")
        entry = fmt.TopologyEntry({h: fmt.TopologyNode("host") for h in document.equipments.hosts})
        if name is not None:
            at, entry = ("topologies", name, "nodes"), document.topologies[name]
        hosts: dict[str, Host] = {}
        routers: dict[str, Router] = {}
        first_use: dict[tuple[str, str], str] = {}
        for node_id, node in entry.nodes.items():
            equipment, place = node.name or node_id, (*at, node_id, "name")
            if (twin := first_use.setdefault((node.type, equipment), node_id)) != node_id:
                message = (
                    f"node {quoted(twin)} is {quoted(equipment)} too; each is taken as its own"
                )
                self.notes.append(Problem(place, f"{message} {node.type}"))
            if node.type == "host" and (host := self._host(equipment, place)):
                hosts[node_id] = host
            elif node.type == "router" and (router := self._router(node_id, equipment, place)):
                routers[node_id] = router
        if len(hosts) > MAX_HOSTS or len(routers) > MAX_ROUTERS:
            limits = f"{MAX_HOSTS:,} hosts and {MAX_ROUTERS:,} routers"
            self.problems.append(Problem(at, f"past the limits of {limits}; use fewer"))
        elif all(node.type != "host" for node in entry.nodes.values()):
            self.problems.append(Problem(at, "has no host; add one"))
        return hosts, None if name is None else self._topology(name, routers)

    def _host(self, equipment: str, at: KeyPath) -> Host | None:
        kind = self._find(self._document.equipments.hosts, equipment, "host", at)
        place = ("equipments", "hosts", equipment)
        found = self._find(self._document.prototypes.hosts, kind, "host type", place)
        if found is None:
            return None
        return Host(
            cores=found.cores_count,
            clock_hz=found.cpu_clock_rate,
            network_bytes_s=found.network_bandwidth,
            disk_bytes_s=max(found.storage_speed, 1) if found.storage_speed else None,
            memory_bytes=found.memory_capacity and _bytes(found.memory_capacity),
            storage_bytes=found.storage_capacity and _bytes(found.storage_capacity),
            ingress_bytes_s=found.ingress_bw,
            egress_bytes_s=found.egress_bw,
        )

    def _router(self, node_id: str, equipment: str, at: KeyPath) -> Router | None:
        kind = self._find(self._document.equipments.routers, equipment, "router", at)
        place = ("equipments", "routers", equipment)
        found = self._find(self._document.prototypes.routers, kind, "router type", place)
        if kind is None or found is None:
            return None
        self._origins["topology", "routers", node_id] = (
            "prototypes",
            "routers",
            kind,
            "ports_count",
        )
        return Router(
            latency_s=found.latency * _NS,
            port_bytes_s=found.bandwidth,
            ports=found.ports_count,
            ingress_bytes_s=found.ingress_bw,
            egress_bytes_s=found.egress_bw,
        )

    def _topology(self, name: str, routers: dict[str, Router]) -> Topology:
        entry, links = self._document.topologies[name], list[Link]()
        at = self._origins["topology",] = ("topologies", name, "edges")
        for edge_id, edge in entry.edges.items():
            self._origins["topology", "links", len(links)] = (*at, edge_id, "connection")
            place = (*at, edge_id, "link_type")
            kind = self._find(self._document.prototypes.links, edge.link_type, "link type", place)
            source, target = map(str, edge.connection)
            links.append(
                Link(source=source, target=target, latency_s=_NS * kind.latency if kind else 0)
            )
        return Topology(
            routers=routers,
            links=links,
            egress_error=entry.egress_err,
            ingress_error=entry.ingress_err,
        )

    def _services(self, chains: dict[str, Chain]) -> dict[str, Service]:
        """Every microservice of the file; those with replicas first, in the order of placing."""
        scalings = self._scalings(chains)
        rulesets = self._rulesets()
        services = {}
        for name in {**scalings, **self._document.prototypes.microservices}:
            unlisted = (fmt.Scaling(replica_count=0), (*self._at, "scaling_scenarios"))
            scaling, at = scalings.get(name, unlisted)
            self._origins["services", name] = at
            self._origins["services", name, "autoscaler"] = (*at, "autoscaler")
            services[name] = self._service(name, scaling, at, rulesets.get(name, fmt.Ruleset()))
        return services

    def _scalings(self, chains: dict[str, Chain]) -> dict[str, tuple[fmt.Scaling, KeyPath]]:
        known, listed = self._document.prototypes.microservices, self._entry.scaling_scenarios
        if listed is None:
            used = (e for c in chains.values() for e in (c.entry, *(x.target for x in c.calls)))
            return {name: (fmt.Scaling(), self._at) for name, _ in used if name in known}
        scalings: dict[str, tuple[fmt.Scaling, KeyPath]] = {}
        for index, entry in enumerate(listed):
            for name, scaling in entry.microservice.items():
                at = (*self._at, "scaling_scenarios", index, "microservice", name)
                if name in scalings:
                    self.problems.append(Problem(at, "this service is scaled twice; keep one"))
                elif self._find(known, name, "microservice", at) is not None:
                    scalings[name] = scaling, at
        return scalings

    def _rulesets(self) -> dict[str, fmt.Ruleset]:
        document, rulesets = self._document, dict[str, fmt.Ruleset]()
        for index, entry in enumerate(self._entry.affinity_scenarios):
            for name, choice in entry.microservice.items():
                at = (*self._at, "affinity_scenarios", index, "microservice", name)
                self._find(document.prototypes.microservices, name, "microservice", at)
                key, place = choice.affinity_ruleset, (*at, "affinity_ruleset")
                ruleset = self._find(document.affinity_rulesets, key, "affinity ruleset", place)
                if key is None or ruleset is None:
                    continue
                if rulesets.setdefault(name, ruleset) != ruleset:
                    self.problems.append(Problem(at, "this service has two rulesets; merge them"))
                for rule, *origin in (
                    ("with_services", "affinity", "microservice"),
                    ("apart_from_services", "anti-affinity", "microservice"),
                    ("on_hosts", "affinity", "host"),
                    ("off_hosts", "anti-affinity", "host"),
                ):
                    self._origins["services", name, rule] = ("affinity_rulesets", key, *origin)
        return rulesets

    def _service(self, name: str, scaling: fmt.Scaling, at: KeyPath, rules: fmt.Ruleset) -> Service:
        key, place = scaling.resource_allocation_scenario, (*at, "resource_allocation_scenario")
        table = self._document.resource_allocation_scenarios
        given = self._find(table, key, "resource allocation", place) or fmt.Allocation()
        at = ("resource_allocation_scenarios", key or "")
        request = self._optional(given.cpu_requests or None, (*at, "cpu_requests"))
        limit = self._optional(given.cpu_limits, (*at, "cpu_limits"))
        if request and limit and request > limit:
            self.notes.append(Problem((*at, "cpu_requests"), "is above cpu_limits, which holds"))
        endpoints = self._document.prototypes.microservices[name]
        least = scaling.autoscaler.min_replicas if scaling.autoscaler else 1
        return Service(
            endpoints={key: self._endpoint(name, key, e) for key, e in endpoints.items()},
            replicas=least if scaling.replica_count is None else scaling.replica_count,
            cpu_request_millicores=request,
            cpu_limit_millicores=limit,
            memory_bytes=_bytes(given.memory_capacity),
            storage_bytes=_bytes(given.blkio_capacity),
            ingress_bytes_s=self._bandwidth(given.ingress_bw, (*at, "ingress_bw")),
            egress_bytes_s=self._bandwidth(given.egress_bw, (*at, "egress_bw")),
            ingress_latency_s=given.ingress_latency * _NS,
            egress_latency_s=given.egress_latency * _NS,
            with_services=rules.affinity.microservice,
            apart_from_services=rules.anti_affinity.microservice,
            on_hosts=list(map(str, rules.affinity.host)),
            off_hosts=list(map(str, rules.anti_affinity.host)),
            disk_bytes_s=self._bandwidth(given.blkio_bw, (*at, "blkio_bw")),
            autoscaler=scaling.autoscaler,
        )

    def _bandwidth(self, value: fmt.Bandwidth, at: KeyPath) -> float | None:
        if isinstance(value, str) and value:
            remedy = 'give bytes a second without quotes, or "" for no limit'
            self.problems.append(Problem(at, f"{quoted(value)} is text; {remedy}"))
        if value is None or isinstance(value, str):
            return None
        if value < 1:
            self.problems.append(Problem(at, f'{value:g} must be 1 or more, or "" for no limit'))
        return value

    def _endpoint(self, service: str, name: str, entry: fmt.EndpointEntry) -> Endpoint:
        at = ("prototypes", "microservices", service, name)
        threads = [{"instructions": count} for count in entry.instructions]
        for key, field in fmt.THREAD_FIELDS.items():
            values = getattr(entry, key)
            if values is not None and len(values) != len(threads):
                counts = f"has {len(values)} items, and instructions has {len(threads)}"
                self.problems.append(Problem((*at, key), f"{counts}; give one for each thread"))
            for thread, value in zip(threads, values or (), strict=False):
                thread[field] = value * _NS if key == "idle_time" else value
        timeout = self._optional(entry.request_timeout, (*at, "request_timeout"))
        return Endpoint(threads=[Thread(**t) for t in threads], timeout_s=timeout and timeout * _NS)

    def _scheduler(self) -> Scheduler:
        table = self._document.placement_algorithms
        name = self._choose(table, self._entry.placement_algorithm, "placement_algorithm")
        if name is None:
            return Scheduler()
        entry, at = table[name], ("placement_algorithms", name)
        key, wanted = "algorithm_class", entry.algorithm_class or "LeastFit"
        if entry.classpath and not entry.algorithm_class:  # only ever read as a name
            key, wanted = "classpath", entry.classpath.rpartition(".")[2].title().replace("_", "")
        algorithm = self._find(_ALGORITHMS, wanted, "algorithm", (*at, key)) or "first-fit"
        weights = entry.options or fmt.Weights()
        if algorithm == "least-allocated" and weights == fmt.Weights(0, 0, 0, 0, 0):
            self.problems.append(Problem((*at, "options"), "all weights are zero; raise one"))
        return Scheduler(
            algorithm=algorithm,
            cpu_weight=weights.w_cpu,
            memory_weight=weights.w_mem,
            storage_weight=weights.w_blkio,
            ingress_weight=weights.w_ingress,
            egress_weight=weights.w_egress,
        )


def _bytes(size: float) -> float:
    return size if size >= _LEAST_SIZE_IN_BYTES else size * GIGABYTE
