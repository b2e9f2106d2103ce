"""Chain graphs for tests and benchmarks, and a brute-force placer that shares no code with ours."""

import json
import random
from fractions import Fraction
from itertools import pairwise

from nfvpermit.chains import Chain, ChainGraph, CpuCurve

# The paper's measured header classifier (CoCo V-A).
CLASSIFIER = CpuCurve(base=0.00048, per_mbyte_s=0.0042)
# The paper's Topology 1. Its Topology 2 is only drawn, so this graph of 9 elements is ours.
SIX_ELEMENTS = [["e1", "e2", "e5", "e6"], ["e3", "e4", "e5", "e6"]]
NINE_ELEMENTS = [
    ["e1", "e2", "e3", "e8", "e9"],
    ["e4", "e5", "e3", "e8", "e9"],
    ["e4", "e6", "e7", "e9"],
]


def graph_of(cores, curves, routes, **settings):
    """`curves` are (base, per_mbyte_s) by name, and `routes` are (path, rate) pairs."""
    return ChainGraph(
        cores=cores,
        elements={name: CpuCurve(base=b, per_mbyte_s=k) for name, (b, k) in curves.items()},
        chains=tuple(
            Chain(name=f"c{index}", path=tuple(path), rate_mbyte_s=rate)
            for index, (path, rate) in enumerate(routes)
        ),
        **settings,
    )


def classifiers(paths, rates, cores):
    curves = {name: (CLASSIFIER.base, CLASSIFIER.per_mbyte_s) for path in paths for name in path}
    return graph_of(cores, curves, zip(paths, rates, strict=True))


def small_graph(seed, most_elements=8):
    """A random graph that nearly fills its cores, or slightly overfills them."""
    chance = random.Random(seed)
    names = [f"e{index}" for index in range(chance.randint(2, most_elements))]
    routes = [
        (
            sorted(chance.sample(names, chance.randint(2, min(5, len(names)))), key=names.index),
            chance.choice([chance.randint(0, 60), 10 ** chance.uniform(-1, 2)]),
        )
        for _ in range(chance.randint(1, 4))
    ]
    cores = chance.randint(1, 4)
    return _filled(chance, names, routes, cores, chance.uniform(0.6, 1.1))


def large_graph(seed, elements=100, cores=25, fill=0.85, shared=0.25):
    """Chains of 4 to 9 elements, in which about `shared` of the steps reuse another's element."""
    chance = random.Random(seed)
    rank, routes = {}, []
    while len(rank) < elements:
        path = set()
        for _ in range(chance.randint(4, 9)):
            if rank and (chance.random() < shared or len(rank) == elements):
                path.add(chance.choice(list(rank)))
            else:
                path.add(name := f"e{len(rank)}")
                rank[name] = chance.random()
        routes.append((sorted(path, key=rank.get), chance.uniform(10, 100)))
    return _filled(chance, list(rank), routes, cores, fill)


def _filled(chance, names, routes, cores, fill):
    weights = {name: chance.uniform(0.2, 1) for name in names}
    curves = {}
    for name, weight in weights.items():
        share = min(0.98, weight / sum(weights.values()) * cores * fill)
        rate = sum(rate for path, rate in routes if name in path)
        curves[name] = (share * 0.1, share * 0.9 / rate) if rate else (share, 0.001)
    return graph_of(cores, curves, routes)


def exact_shares(graph):
    """Each element's CPU in the decimal arithmetic of the file."""
    shares = {}
    for name, curve in graph.elements.items():
        rate = sum(Fraction(str(c.rate_mbyte_s)) for c in graph.chains if name in c.path)
        shares[name] = max(0, Fraction(str(curve.base)) + Fraction(str(curve.per_mbyte_s)) * rate)
    return shares


def cost_of(graph, placement):
    return sum(
        chain.rate_mbyte_s * 1e6 * graph.hop_delay_ms / 1e3
        for chain in graph.chains
        for one, other in pairwise(chain.path)
        if placement[one] != placement[other]
    )


def is_within_capacity(graph, placement):
    shares = exact_shares(graph)
    return len(set(placement.values())) * graph.cores_per_group <= graph.cores and all(
        sum(shares[name] for name in placement if placement[name] == core) <= graph.cores_per_group
        for core in set(placement.values())
    )


def brute_force(graph):
    """The least delayed bytes over every partition of the elements, or None if none fits."""
    shares = exact_shares(graph)
    names, groups = list(shares), graph.cores // graph.cores_per_group

    def partitions(placed, loads):
        if len(placed) == len(names):
            yield dict(zip(names, placed, strict=True))
            return
        share = shares[names[len(placed)]]
        for core, load in enumerate([*loads, 0][:groups]):
            if load + share <= graph.cores_per_group:
                after = [*loads[:core], load + share, *loads[core + 1 :]]
                yield from partitions([*placed, core], after)

    return min((cost_of(graph, placement) for placement in partitions([], [])), default=None)


def as_toml(graph):
    """The chain file of a graph."""
    lines = [f"cores = {graph.cores}", f"hop_delay_ms = {graph.hop_delay_ms}", "[elements]"]
    for name, curve in graph.elements.items():
        lines.append(f"{name} = {{ base = {curve.base}, per_mbyte_s = {curve.per_mbyte_s} }}")
    for chain in graph.chains:
        lines += ["[[chain]]", f'name = "{chain.name}"', f"path = {json.dumps(chain.path)}"]
        lines.append(f"rate_mbyte_s = {chain.rate_mbyte_s}")
    return "\n".join(lines) + "\n"
