"""Skips the repeats of a run with even arrivals and fixed replicas, once its state recurs."""

from math import isclose, lcm

from nfvpermit.simulation._engine import Engine

_JUST_BEFORE = 1 - 1e-12


def skip_repeats(engine: Engine) -> None:
    """Run until the engine is as at the start, and count that stretch as often as it would recur.

    The clock stays where it is, and the engine goes on with the batches that are left over.
    """
    sources = list(engine.sources.values())
    if engine.autoscaling.is_active or any(source.chain.arrivals != "even" for source in sources):
        return
    intervals_ns = [round(source.traffic.interval_s * 1e9) for source in sources]
    common_ns = lcm(*intervals_ns)
    strides = {s: common_ns // ns for s, ns in zip(sources, intervals_ns, strict=True)}
    rounds = min(source.traffic.batches // stride for source, stride in strides.items())
    if rounds < 2:
        return
    round_s, *others = (stride * source.traffic.interval_s for source, stride in strides.items())
    if not all(isclose(round_s, other, rel_tol=1e-14) for other in others):
        return
    for done in range(1, rounds // 2 + 1):
        engine.agenda.run(until=done * round_s * _JUST_BEFORE)
        if _is_as_at_start(engine):
            _multiply(engine, rounds // done)
            engine.skipped_s = (rounds // done - 1) * done * round_s
            return


def _is_as_at_start(engine: Engine) -> bool:
    """A request that timed out may have left branches running, so all must have completed."""
    arrived = sum([len(source.latencies_s) for source in engine.sources.values()])
    services = engine.deployment.services.values()
    return engine.completed == arrived and not any(service.turn for service in services)


def _multiply(engine: Engine, times: int) -> None:
    engine.completed *= times
    for source in engine.sources.values():
        source.latencies_s *= times
    for hop in engine.hops():
        hop.visits *= times
    for route in engine.deployment.routes.values():
        route.sent_bytes *= times
    for machine in engine.deployment.machines.values():
        machine.used_millicore_s *= times
