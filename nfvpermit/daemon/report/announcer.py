"""Says what changed since the last tick, in the log and on the event stream, and says it once."""

from collections.abc import Callable
from typing import Any

import structlog

from nfvpermit.daemon.status import Event, Status, VnfStatus

# A subscriber that joins late must still hear of a VNF that goes on needing another host.
MIGRATION_REMINDER_S = 30.0

log = structlog.get_logger()


class Announcer:
    """Compares each status with the one before."""

    def __init__(self, publish: Callable[[Event], None]) -> None:
        self.tick = 0
        self._publish = publish
        self._vnfs: dict[str, VnfStatus] = {}
        self._warnings: set[str] = set()
        self._migration_told_at: dict[str, float] = {}

    def announce(self, event: Any, name: str | None, reason: str, details: dict[str, Any]) -> None:
        """Log and publish one event."""
        write = log.warning if event in ("migrate", "repair", "scale-out") else log.info
        write(event, **{"tick": self.tick, "name": name, **details, "reason": reason})
        self._publish(Event(event=event, tick=self.tick, name=name, reason=reason, details=details))

    def compare(self, status: Status, now: float) -> None:
        """Announce changed grants and verdicts, VNFs that need another host, and new warnings."""
        for vnf in status.vnfs:
            before = self._vnfs.get(vnf.name)
            if before is None or _standing(before) != _standing(vnf):
                self.announce("change", vnf.name, vnf.reason, _details(vnf))
            told_at = self._migration_told_at.get(vnf.name)
            if vnf.needs_migration and (told_at is None or now - told_at >= MIGRATION_REMINDER_S):
                self._migration_told_at[vnf.name] = now
                self.announce("migrate", vnf.name, vnf.reason, _details(vnf))
        self._vnfs = {vnf.name: vnf for vnf in status.vnfs}
        self._migration_told_at = {
            vnf.name: self._migration_told_at[vnf.name]
            for vnf in status.vnfs
            if vnf.needs_migration
        }
        for warning in status.warnings:
            if warning not in self._warnings:
                log.warning(warning, tick=self.tick)
        self._warnings = set(status.warnings)


def _standing(vnf: VnfStatus) -> tuple[object, ...]:
    is_missed, is_unknown = vnf.sla_met is False, vnf.rate_gbps is None
    return vnf.llc_ways, vnf.mba_percent, vnf.guaranteed, is_missed, vnf.domains, is_unknown


def _details(vnf: VnfStatus) -> dict[str, Any]:
    return {
        "profile": vnf.profile,
        "rate_gbps": None if vnf.rate_gbps is None else round(vnf.rate_gbps, 6),
        "llc_ways": vnf.llc_ways,
        "mba_percent": vnf.mba_percent,
        "guaranteed": vnf.guaranteed,
        "loss_ratio": None if vnf.loss_ratio is None else round(vnf.loss_ratio, 6),
        "sla_met": vnf.sla_met,
    }
