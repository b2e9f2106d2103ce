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


def chain_of(entry, *calls, interval_s=1.0, duration_s=1.0, batch=1):
    """A chain between `f` endpoints. A call is (source, target, gigabytes)."""
    return Chain(
        entry=(entry, "f"),
        calls=[Call(source=(a, "f"), target=(b, "f"), size_bytes=gb * 1e9) for a, b, gb in calls],
        interval_s=interval_s,
        duration_s=duration_s,
        batch=batch,
    )


def scenario_of(services, chains, *, hosts=1, cores=1, **settings):
    """Hosts `h1`, `h2` and so on."""
    host = Host(cores=cores, clock_hz=1e9, network_bytes_s=1e9)
    machines = {f"h{number}": host for number in range(1, hosts + 1)}
    return Scenario(hosts=machines, services=services, chains=chains, **settings)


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
