"""The SLA that packets really got: each interval is judged by the grant then in force."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nfvpermit.allocation import Demand, Grant
from nfvpermit.allocation.internal import guaranteed_gbps, owed_loss
from nfvpermit.daemon.ingress import Rate
from nfvpermit.daemon.roster import Vnf
from nfvpermit.daemon.status import VnfStatus

# Moving a VNF costs more than a few ticks of shortage do.
MIGRATE_AFTER_TICKS = 5
_WARN_AFTER_TICKS = 2  # a new source needs one tick for its first reading


@dataclass
class _Record:
    """One VNF's past, as far as the verdicts need it."""

    was_measured: bool = False
    missed_ticks: int = 0
    short_ticks: int = 0
    unread_ticks: int = 0
    blind_ticks: int = 0  # with a rate, but no loss
    grant: tuple[int, int] = (0, 0)


class SlaJudge:
    """Adds the verdicts that span ticks to each VNF's status."""

    def __init__(self) -> None:
        self._records: dict[str, _Record] = {}

    def keep_only(self, vnfs: Sequence[Vnf]) -> None:
        """Forget the VNFs that have left."""
        self._records = {vnf.name: self._records.get(vnf.name) or _Record() for vnf in vnfs}

    def judge(
        self,
        status: VnfStatus,
        vnf: Vnf,
        rate: Rate,
        demand: Demand | None,
        in_force: Mapping[str, Grant | None],
    ) -> None:
        """Fill in `sla_met` and the counts. `demand` is None where nothing was planned."""
        record = self._records[vnf.name]
        record.unread_ticks = record.unread_ticks + 1 if rate.problem else 0
        is_blind = bool(rate.gbps) and rate.loss_ratio is None and rate.latency_missed is None
        record.blind_ticks = record.blind_ticks + 1 if is_blind else 0
        if rate.gbps is not None:
            status.sla_met = _lost_little(vnf, rate, rate.gbps)
            if demand and not demand.running:
                status.sla_met = False if rate.gbps else None
            elif demand and not vnf.terms.learn and status.sla_met is not False:
                status.sla_met = _was_covered(status, vnf, demand, in_force, record)
            record.was_measured = True
        record.missed_ticks += status.sla_met is False
        status.missed_ticks = record.missed_ticks
        grant = status.llc_ways, status.mba_percent
        is_growing = vnf.terms.learn and grant > record.grant
        is_short = status.needs_migration and not (vnf.terms.learn and status.sla_met is not False)
        record.short_ticks = record.short_ticks + 1 if is_short and not is_growing else 0
        record.grant = grant
        status.needs_migration = record.short_ticks >= MIGRATE_AFTER_TICKS

    def warning(self, vnf: Vnf, rate: Rate) -> str | None:
        """What keeps a VNF from being measured or from learning, once that has lasted."""
        record = self._records[vnf.name]
        awaits_report = vnf.ingress and vnf.ingress.push and not record.was_measured
        if record.unread_ticks >= _WARN_AFTER_TICKS and not awaits_report:
            return f"{vnf.name}: its traffic cannot be measured: {rate.problem}"
        if rate.warning:
            return f"{vnf.name}: {rate.warning}"
        if record.blind_ticks >= _WARN_AFTER_TICKS and vnf.terms.learn:
            return (
                f"{vnf.name} cannot learn, since its drops are not known; use an ingress that "
                "counts drops, push loss_ratio through the API's report, or give it a profile"
            )
        return None


def _lost_little(vnf: Vnf, rate: Rate, gbps: float) -> bool | None:
    if rate.latency_missed:
        return False
    if rate.loss_ratio is None:
        return None if rate.latency_missed is None else True
    return owed_loss(gbps, rate.loss_ratio, vnf.terms.sla_gbps) <= vnf.terms.max_loss


def _was_covered(
    status: VnfStatus,
    vnf: Vnf,
    demand: Demand,
    in_force: Mapping[str, Grant | None],
    record: _Record,
) -> bool | None:
    grant = in_force.get(vnf.name)
    if not record.was_measured and grant is None:
        # That interval began before we had a say. A trace has no such past, as in a replay.
        return status.guaranteed if vnf.ingress and vnf.ingress.trace else None
    return (demand.rate_gbps or 0.0) <= guaranteed_gbps(demand, grant)
