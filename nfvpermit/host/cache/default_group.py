"""Borrowing the default group's values domain by domain, and giving them back."""

from collections.abc import Callable, Collection

from nfvpermit.allocation.internal import longest_run
from nfvpermit.host.cache.state import CacheUndo
from nfvpermit_drivers.rdt import DEFAULT_GROUP, Backend
from nfvpermit_drivers.resctrl.schemata import BANDWIDTH_LINE

Values = dict[tuple[str, int], int]  # by schemata line and domain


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
        return {domain for _, domain in self._saved()}

    def borrow(self, domains: Collection[int], *, bandwidth: bool) -> None:
        """Save the values that are about to be written for the first time."""
        current = {
            key: value
            for key, value in self._current().items()
            if _is_in_use(key, domains, bandwidth)
        }
        self._save(current | self._saved())

    def give_back(self, *, except_in: Collection[int], bandwidth: bool) -> None:
        """Restore, and then forget, every value but those that `borrow` would save."""
        saved = self._saved()
        kept = {key: value for key, value in saved.items() if _is_in_use(key, except_in, bandwidth)}
        if kept == saved:
            return
        self._restore({key: value for key, value in saved.items() if key not in kept})
        self._save(kept)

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
            (line, domain): unthrottled if unthrottled and line == BANDWIDTH_LINE else everything
            for line, domain in self._current()
            if domain in ours
        }
        self.are_assumed = True
        self._save(assumed | self._saved())

    def _restore(self, values: Values) -> None:
        lines: dict[str, dict[int, int]] = {}
        for (line, domain), value in values.items():
            allowed = value if line == BANDWIDTH_LINE else self._allowed_part(value, domain)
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

    def _save(self, values: Values) -> None:
        original: dict[str, dict[str, int]] = {}
        for (line, domain), value in sorted(values.items()):
            original.setdefault(line, {})[str(domain)] = value
        self._undo.update(original=original, bandwidth_unit=self._unit())


def _is_in_use(key: tuple[str, int], domains: Collection[int], bandwidth: bool) -> bool:
    line, domain = key
    return domain in domains and (bandwidth or line != BANDWIDTH_LINE)
