"""Borrowing the default group's values domain by domain, and giving them back."""

from collections.abc import Callable, Collection

from nfvpermit.allocation.internal import longest_run
from nfvpermit.host.cache.state import CacheUndo
from nfvpermit_drivers.rdt import DEFAULT_GROUP, Backend, BandwidthUnit
from nfvpermit_drivers.resctrl.schemata import BANDWIDTH_LINE

Values = dict[tuple[str, int], int]  # by schemata line, and the id on that line


class DefaultGroup:
    """The default group's values as they were, for just the lines and domains that we write."""

    def __init__(self, backend: Backend, undo: CacheUndo, blocked: Callable[[int], int]) -> None:
        """`blocked` gives the ways of a domain that other tools' exclusive groups hold."""
        self._blocked = blocked
        self._backend = backend
        self._undo = undo
        self.are_assumed = False

    @property
    def domains(self) -> set[int]:
        """The domains in which the default group may differ from how we found it."""
        saved = self._saved()
        lines = {line for line, _ in saved}
        return {d for d in self._every_domain() if saved.keys() & self._keys([d], lines)}

    def saved_domains(self, *, bandwidth: bool) -> set[int]:
        """The domains that may be written without saving anything more."""
        saved, lines = self._saved(), self._lines(self._current(), bandwidth)
        return {d for d in self._every_domain() if self._keys([d], lines) <= saved.keys()}

    def borrow(self, domains: Collection[int], *, bandwidth: bool) -> None:
        """Save the values that are about to be written for the first time."""
        current = self._current()
        keys = self._keys(domains, self._lines(current, bandwidth))
        self._save({key: value for key, value in current.items() if key in keys} | self._saved())

    def give_back(self, *, except_in: Collection[int], bandwidth: bool) -> bool:
        """Restore and forget the values that `borrow` would not save; say if there were any."""
        saved = self._saved()
        in_use = self._keys(except_in, self._lines(saved, bandwidth))
        if not (returned := {key: value for key, value in saved.items() if key not in in_use}):
            return False
        self._restore(returned)
        self._save({key: value for key, value in saved.items() if key in in_use}, must=False)
        return True

    def give_all_back(self) -> None:
        """Restore every value and drop the state, which takes no room on a full disk."""
        self._restore(self._saved())
        self.forget()

    def forget(self) -> None:
        """Drop the state."""
        self._undo.clear()

    def assume_if_lost(self) -> None:
        """With groups of ours but no state, take it that their domains were unrestricted."""
        if self._undo.found or not (groups := self._backend.groups()):
            return
        host = self._backend.capabilities
        everything = (1 << host.cache.ways) - 1 if host.cache else 0
        unthrottled = host.bandwidth.unthrottled if host.bandwidth else None
        default = self._backend.read(DEFAULT_GROUP)
        ours = {
            domain
            for group in groups
            for domain, (mask, bandwidth, _) in self._backend.read(group).items()
            if bandwidth != unthrottled or (mask and not mask & (default[domain].mask or 0))
        }
        assumed = {
            (line, number): unthrottled if unthrottled and line == BANDWIDTH_LINE else everything
            for line, number in self._keys(ours, self._lines(self._current(), bandwidth=True))
        }
        self.are_assumed = True
        self._save(assumed | self._saved(), must=False)  # the next start would assume the same

    def _restore(self, values: Values) -> None:
        control = self._backend.capabilities.bandwidth
        # MPAM's lowest value can read back below the least that may be written.
        least = control.minimum if control and control.unit is BandwidthUnit.PERCENT else 0
        lines: dict[str, dict[int, int]] = {}
        for (line, domain), value in values.items():
            allowed = (
                max(value, least) if line == BANDWIDTH_LINE else self._allowed_part(value, domain)
            )
            if allowed is not None:
                lines.setdefault(line, {})[domain] = allowed
        self._backend.restore_default(lines)

    def _allowed_part(self, mask: int, domain: int) -> int | None:
        """The kernel refuses a mask that touches a group that has become exclusive since."""
        cache, blocked = self._backend.capabilities.cache, self._blocked(domain)
        if not (cache and mask & blocked):
            return mask
        part = longest_run(mask & ~blocked)
        return part if part.bit_count() >= cache.min_ways else None

    def _every_domain(self) -> Collection[int]:
        return self._backend.capabilities.domains.keys()

    def _lines(self, values: Values, bandwidth: bool) -> set[str]:
        """The lines of `values` that we write."""
        bandwidth &= self._backend.capabilities.bandwidth is not None
        return {line for line, _ in values if bandwidth or line != BANDWIDTH_LINE}

    def _keys(self, domains: Collection[int], lines: Collection[str]) -> set[tuple[str, int]]:
        control = self._backend.capabilities.bandwidth
        return {
            (line, control.id_of(domain) if control and line == BANDWIDTH_LINE else domain)
            for line in lines
            for domain in domains
        }

    def _current(self) -> Values:
        return {
            (line, domain): value
            for line, values in self._backend.default_values().items()
            for domain, value in values.items()
        }

    def _unit(self) -> str | None:
        control = self._backend.capabilities.bandwidth
        return control.unit.value if control else None

    def _saved(self) -> Values:
        state = self._undo.record
        # After a remount with or without mba_MBps, the same number would mean something else.
        stale = BANDWIDTH_LINE if state.bandwidth_unit != self._unit() else None
        return {
            (line, int(domain)): value
            for line, values in state.original.items()
            for domain, value in values.items()
            if line != stale
        }

    def _save(self, values: Values, *, must: bool = True) -> None:
        original: dict[str, dict[str, int]] = {}
        for (line, domain), value in sorted(values.items()):
            original.setdefault(line, {})[str(domain)] = value
        self._undo.update(original=original, bandwidth_unit=self._unit(), must_save=must)
