"""Small scenarios with round numbers: cores of 1 GHz, links of 1 GB/s, and no cache misses."""

import json

from nfvpermit.simulation import Call, Chain, Endpoint, Host, Scenario, Service, Thread, simulate
from tests.support.needs import REPO

EXAMPLES = REPO / "configs" / "simulation"


def service_of(*seconds, limit=None, request=None, timeout_s=None, **settings):
    """A service whose endpoint `f` has a thread for each of `seconds` on a whole core."""
    threads = [Thread(instructions=each * 1e9) for each in seconds]
    return Service(
        endpoints={"f": Endpoint(threads=threads, timeout_s=timeout_s)},
        cpu_limit_millicores=limit,
        cpu_request_millicores=request,
        **settings,
    )


def writer_of(*sizes, timeout_s=None, idle_s=0.0, **settings):
    """A service whose endpoint `f` has a thread for each of `sizes`, which only uses the disk."""
    threads = [Thread(instructions=0, disk_bytes=size, idle_s=idle_s) for size in sizes]
    return Service(endpoints={"f": Endpoint(threads=threads, timeout_s=timeout_s)}, **settings)


def chain_of(entry, *calls, interval_s=1.0, duration_s=1.0, **traffic):
    """A chain between `f` endpoints. A call is (source, target, gigabytes)."""
    return Chain(
        entry=(entry, "f"),
        calls=[Call(source=(a, "f"), target=(b, "f"), size_bytes=gb * 1e9) for a, b, gb in calls],
        interval_s=interval_s,
        duration_s=duration_s,
        **traffic,
    )


def scenario_of(services, chains, *, hosts=1, cores=1, **settings):
    """Hosts `h1`, `h2` and so on."""
    host = Host(cores=cores, clock_hz=1e9, network_bytes_s=1e9)
    machines = {f"h{number}": host for number in range(1, hosts + 1)}
    return Scenario(hosts=machines, services=services, chains=chains, **settings)


def single_queues(work, **traffic):
    """A core, a CPU limit, a link and a disk limit, each needing `work` seconds for a request."""
    alone = {"c": chain_of("a", **traffic)}
    sending = {"c": chain_of("a", ("a", "b", work), **traffic)}
    return [
        scenario_of({"a": service_of(work)}, alone),
        scenario_of({"a": service_of(work / 4, limit=250)}, alone, cores=4),
        scenario_of({"a": service_of(0), "b": service_of(0)}, sending, hosts=2),
        scenario_of({"a": writer_of(work * 1e6, disk_bytes_s=1e6)}, alone),
    ]


def latencies(scenario, **options):
    """The latencies of all chains, one after the other."""
    chains = simulate(scenario, **options).chains.values()
    return [latency for chain in chains for latency in chain.latencies_s]


def edited_example(folder, changes, name="edge.json"):
    """A copy of an example file, with a value put at each slash-separated path; `...` removes."""
    data = json.loads((EXAMPLES / name).read_text())
    for path, value in changes.items():
        *parents, last = [int(k[1:]) if k.startswith("#") else k for k in path.split("/")]
        table = data
        for key in parents:
            table = table[key]
        if value is ...:
            del table[last]
        else:
            table[last] = value
    target = folder / name
    target.write_text(json.dumps(data))
    return target
