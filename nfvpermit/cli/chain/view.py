"""Chain plans for a person, and as JSON."""

from collections.abc import Mapping
from dataclasses import asdict

from rich.table import Table

from nfvpermit.chains import ChainGraph, ChainPlan, ScalingPlan, ScalingStep
from nfvpermit.chains.internal import Method, crossings, delayed_bytes, names_by_core
from nfvpermit.cli._output import show, table
from nfvpermit.cli.chain.latency import Latencies

_MAX_HOPS_SHOWN = 12


def plan_json(plan: ChainPlan, latency: Latencies | None = None) -> dict[str, object]:
    """The result of `chain place`."""
    result: dict[str, object] = {
        "feasible": plan.feasible,
        "delayed_bytes": plan.delayed_bytes,
        "placement": plan.placement,
        "shares": plan.shares,
        "cores_used": plan.cores_used,
        "crossings": [
            {"from": sender, "to": receiver, "rate_mbyte_s": rate}
            for (sender, receiver), rate in crossings(plan).items()
        ],
        "bound_bytes": plan.bound_bytes,
        "gap_percent": plan.gap_percent,
        "proven": plan.proven,
        "reason": plan.reason,
    }
    return result | {"latency": latency} if latency else result


def scaling_json(
    scaling: ScalingPlan, latency: Latencies, traditional: Latencies
) -> dict[str, object]:
    """The result of `chain scale`: the plan, with the other two inside it."""
    traditional_steps = [asdict(step) for step in scaling.traditional_steps]
    return plan_json(scaling.after, latency) | {
        "steps": [asdict(step) for step in scaling.steps],
        "before": plan_json(scaling.before),
        "traditional": plan_json(scaling.traditional, traditional) | {"steps": traditional_steps},
    }


def show_plan(graph: ChainGraph, plan: ChainPlan, baselines: Mapping[Method, ChainPlan]) -> None:
    """A placement, what it costs, and what the simple placers would have cost."""
    show(_cores_table(graph, plan), "")
    if between := sorted(crossings(plan).items(), key=lambda hop: -hop[1]):
        rows = [
            [f"{sender} → {receiver}", f"{rate:,.5g}", f"{delayed_bytes(graph, rate):,.0f}"]
            for (sender, receiver), rate in between[:_MAX_HOPS_SHOWN]
        ]
        if rest := [rate for _, rate in between[_MAX_HOPS_SHOWN:]]:
            cost = delayed_bytes(graph, sum(rest))
            rows.append([f"{len(rest)} more", f"{sum(rest):,.5g}", f"{cost:,.0f}"])
        show(table([f"Hop between {_unit(graph)}s", ">MB/s", ">Delayed bytes"], rows), "")
    cores = f"{plan.cores_used} core{'' if plan.cores_used == 1 else 's'}"
    show(f"{plan.delayed_bytes:,.0f} delayed bytes on {cores}{_optimality(plan)}.")
    if baselines:
        show(" ".join(_compared(method, other) for method, other in baselines.items()))


def show_scaling(graph: ChainGraph, scaling: ScalingPlan) -> None:
    """The steps, the placement that they lead to, and its cost beside that of using new cores."""
    if not scaling.steps:
        show("No core is overloaded at these rates, so nothing moves.")
    for step in scaling.steps:
        show(f"{_described(step, _unit(graph))}: {step.reason}.")
    show("", _cores_table(graph, scaling.after))
    if scaling.steps:
        rows = [
            _cost_row("Unchanged (overloaded)", scaling.before, ()),
            _cost_row("This plan", scaling.after, scaling.steps),
            _cost_row("Replicas on new cores", scaling.traditional, scaling.traditional_steps),
        ]
        columns = ["", ">Cores", ">Moved", ">New replicas", ">Hops", ">Delayed bytes"]
        show("", table(columns, rows))


def show_latency(title: str, latency: Latencies) -> None:
    """What the simulator found for each chain of a plan."""
    from nfvpermit.cli.simulate.report import duration  # loads the simulator, so only when needed

    rows = (
        [
            name,
            f"{chain.packets:,}",
            *map(duration, (chain.mean_latency_s, chain.p50_latency_s, chain.p99_latency_s)),
            "overloaded" if chain.overloaded else "ok",
        ]
        for name, chain in latency.items()
    )
    show("", table(["Chain", ">Packets", ">Mean", ">p50", ">p99", "State"], rows, title=title))
    if any(chain.overloaded for chain in latency.values()):
        show("A full core's queue keeps growing, and the latency with it; try --headroom 0.1.")


def _unit(graph: ChainGraph) -> str:
    return "core" if graph.cores_per_group == 1 else "group"


def _cores_table(graph: ChainGraph, plan: ChainPlan) -> Table:
    rows = (
        [
            str(core),
            f"{sum(plan.shares[name] for name in names):.1%}",
            ", ".join(f"{name} ({plan.shares[name]:.0%})" for name in names),
        ]
        for core, names in names_by_core(plan).items()
    )
    return table([f">{_unit(graph).title()}", ">CPU", "Elements"], rows)


def _optimality(plan: ChainPlan) -> str:
    if plan.bound_bytes is None:
        return ""
    if not plan.gap_percent:
        return ", the fewest possible"
    return f"; no placement has fewer than {plan.bound_bytes:,.0f} (gap {plan.gap_percent:.2g}%)"


def _compared(method: str, plan: ChainPlan) -> str:
    outcome = f"gives {plan.delayed_bytes:,.0f}" if plan.feasible else "finds no placement"
    return f"{method.title()} {outcome}."


def _described(step: ScalingStep, unit: str) -> str:
    if step.action == "push-aside":
        return f"Push {step.element} aside to {unit} {step.core}, so {step.overloaded} can grow"
    if step.action == "scale-out":
        return f"Start {step.element}, a replica of {step.overloaded}, on {unit} {step.core}"
    return f"Move {step.element} to {unit} {step.core}"


def _cost_row(title: str, plan: ChainPlan, steps: tuple[ScalingStep, ...]) -> list[str]:
    replicas = sum(step.action == "scale-out" for step in steps)
    counts = plan.cores_used, len(steps) - replicas, replicas, len(crossings(plan))
    return [title, *map(str, counts), f"{plan.delayed_bytes:,.0f}"]
