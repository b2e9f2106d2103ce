"""The chains of a scenario file, with their traffic, as Chain values."""

from collections.abc import Callable, Sequence
from typing import Any

from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.schema import KeyPath, Problem
from nfvpermit.simulation import _format as fmt
from nfvpermit.simulation._lookup import Lookup
from nfvpermit.simulation._model import MAX_SECONDS, Call, Chain, EndpointName
from nfvpermit.simulation._recording import Recording

_MAX_ENTRIES_LISTED = 5
# The keys of a traffic type that some kinds of arrivals do not read.
_UNUSED_KEYS = {
    "even": ("burst_factor", "burst_s", "arrival_times_s", "arrivals_file"),
    "poisson": ("burst_factor", "burst_s", "arrival_times_s", "arrivals_file"),
    "bursty": ("arrival_times_s", "arrivals_file"),
    "recorded": ("burst_factor", "burst_s", "arrival_interval_ns"),
}


class ChainResolver(Lookup):
    """Builds the chains of one scenario. `read_recording` reads a file that the scenario names."""

    def __init__(
        self,
        document: fmt.ScenarioDocument,
        scenario_id: str,
        read_recording: Callable[[str], Recording],
    ) -> None:
        super().__init__(document, scenario_id)
        self._read_recording = read_recording

    def _chains(self) -> dict[str, Chain]:
        chains = {}
        for name, choice in self._entry.traffic_scenario.service_chains.items():
            at = (*self._at, "traffic_scenario", "service_chains", name)
            entry = self._find(self._document.service_chains, name, "service chain", at)
            kind, place = choice.traffic_type, (*at, "traffic_type")
            traffic = self._find(self._document.prototypes.traffics, kind, "traffic type", place)
            if entry is None:
                continue
            nodes = self._nodes(name, entry)
            calls = self._calls(name, entry, nodes)
            start = self._entry_of(name, entry, nodes, calls)
            linked = {start}.union(*((call.source, call.target) for call in calls))
            for node_id in (key for key, node in nodes.items() if node not in linked):
                at_node = ("service_chains", name, "nodes", node_id)
                self.notes.append(Problem(at_node, "no edge leads here, so it never runs"))
            if traffic:
                chains[name] = Chain(entry=start, calls=calls, **self._traffic(name, kind, traffic))
        return chains

    def _nodes(self, chain: str, entry: fmt.ChainEntry) -> dict[str, EndpointName]:
        services = self._document.prototypes.microservices
        for node_id, node in entry.nodes.items():
            at = ("service_chains", chain, "nodes", node_id)
            found = self._find(services, node.microservice, "microservice", (*at, "microservice"))
            if found is not None:
                self._find(found, node.endpoint, "endpoint", (*at, "endpoint"))
        return {key: (node.microservice, node.endpoint) for key, node in entry.nodes.items()}

    def _calls(
        self, chain: str, entry: fmt.ChainEntry, nodes: dict[str, EndpointName]
    ) -> list[Call]:
        calls: list[Call] = []
        for edge_id, edge in entry.edges.items():
            at = ("service_chains", chain, "edges", edge_id, "connection")
            source = self._find(nodes, str(edge.connection[0]), "node", (*at, 0))
            target = self._find(nodes, str(edge.connection[1]), "node", (*at, 1))
            if source and target:
                self._origins["chains", chain, "calls", len(calls)] = at
                calls.append(Call(source=source, target=target, size_bytes=edge.request_size))
        return calls

    def _entry_of(
        self, chain: str, entry: fmt.ChainEntry, nodes: dict[str, EndpointName], calls: list[Call]
    ) -> EndpointName:
        """The node that the file names, or else the one from which the edges lead to all others."""
        at, first = ("service_chains", chain), next(iter(nodes.values()))
        if entry.entry is not None:
            return self._find(nodes, str(entry.entry), "node", (*at, "entry")) or first
        called = {call.target for call in calls if call.target != call.source}
        uncalled = {call.source for call in calls} - called
        roots = {node: key for key, node in nodes.items() if node in uncalled}
        if len(roots) > 1:
            names = ", ".join(map(quoted, list(roots.values())[:_MAX_ENTRIES_LISTED]))
            message = f"nothing calls any of {names}, and a chain has one entry"
            remedy = "add the missing edge, or make a chain for each entry"
            self.problems.append(Problem((*at, "edges"), f"{message}; {remedy}"))
        return next(iter(roots), None) or _entry_on_a_cycle(list(nodes.values()), calls) or first

    def _traffic(self, chain: str, kind: str, traffic: fmt.TrafficType) -> dict[str, Any]:
        """The fields of a Chain that a traffic type gives."""
        at = ("prototypes", "traffics", kind)
        self._origins["chains", chain] = (*at, "duration")
        self._origins["chains", chain, "interval_s"] = (*at, "arrival_interval_ns")
        for key in ("arrival_times_s", "burst_s"):
            self._origins["chains", chain, key] = (*at, key)
        has_times = traffic.arrival_times_s is not None or traffic.arrivals_file is not None
        arrivals = traffic.arrivals or ("recorded" if has_times else "even")
        for key in _UNUSED_KEYS[arrivals]:
            if getattr(traffic, key) is not None:
                self.notes.append(Problem((*at, key), f"ignored, as arrivals is {arrivals!r}"))
        interval_ns = traffic.arrival_interval_ns
        fields = {
            "arrivals": arrivals,
            "interval_s": interval_ns and interval_ns / 1e9,
            "duration_s": traffic.duration,
            "batch": traffic.parallel_user,
            "burst_factor": traffic.burst_factor,
            "burst_s": traffic.burst_s,
            "arrival_times_s": self._times(chain, traffic, at) if arrivals == "recorded" else None,
        }
        return {field: value for field, value in fields.items() if value is not None}

    def _times(self, chain: str, traffic: fmt.TrafficType, at: KeyPath) -> Sequence[float]:
        times = traffic.arrival_times_s or []
        if (traffic.arrival_times_s is None) == (traffic.arrivals_file is None):
            message = "recorded arrivals need arrivals_file or arrival_times_s; give one of them"
            self.problems.append(Problem(at, message))
        elif traffic.arrivals_file is not None:
            try:
                return self._read_recording(traffic.arrivals_file).times_of(chain)
            except InputError as error:
                self.problems += [Problem((*at, "arrivals_file"), why) for why in error.problems]
        elif max(times, default=0) > MAX_SECONDS:
            message = f"{max(times):g} is past the limit of {MAX_SECONDS:g} s"
            remedy = "give seconds from the start of the run"
            self.problems.append(Problem((*at, "arrival_times_s"), f"{message}; {remedy}"))
        return times


def _entry_on_a_cycle(nodes: list[EndpointName], calls: list[Call]) -> EndpointName | None:
    """The first node that reaches every sender, if any does: the last to start a search."""
    targets: dict[EndpointName, list[EndpointName]] = {}
    for call in calls:
        targets.setdefault(call.source, []).append(call.target)
    entry, seen = None, set()
    for node in nodes:
        if node in targets and node not in seen:
            entry, stack = node, [node]
            while stack:
                if (reached := stack.pop()) not in seen:
                    seen.add(reached)
                    stack += targets.get(reached, ())
    return entry
