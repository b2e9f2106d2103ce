"""What a host and the `[pool]` section leave for the VNFs, and percent in the host's own unit."""

import math
from dataclasses import dataclass
from functools import cached_property

from nfvpermit.allocation import Grant, Pool, Profile
from nfvpermit.allocation.internal import Geometry, Grid
from nfvpermit.host.settings import PoolSettings
from nfvpermit_drivers.rdt import BandwidthControl, BandwidthUnit, Capabilities

# MBA percent is a throttle on each core. Like the NFVPermit paper, we budget it as a share.
WHOLE_PERCENT = 100
_UNITS_PER_GBYTE_S = {BandwidthUnit.MIB_S: 1e9 / 2**20, BandwidthUnit.EIGHTH_GB_S: 8.0}


@dataclass(frozen=True)
class Capacity:
    """The resources of each L3 domain. One that is not managed counts as zero."""

    host: Capabilities
    reserved: PoolSettings

    @cached_property
    def bandwidth(self) -> BandwidthControl | None:
        """The host's throttle, if we can tell what a percent of it is."""
        control = self.host.bandwidth
        if control and (control.unit is BandwidthUnit.PERCENT or self.reserved.bandwidth_gbyte_s):
            return control
        return None

    @cached_property
    def online(self) -> frozenset[int]:
        """The CPUs of all domains."""
        return frozenset().union(*self.host.domains.values())

    @cached_property
    def _percent_limits(self) -> tuple[int, int]:
        """The smallest percent that can be programmed, and the step."""
        if self.bandwidth and self.bandwidth.unit is BandwidthUnit.PERCENT:
            step = max(self.bandwidth.step, 1)
            return _round_up(max(self.bandwidth.minimum, 1), step), step
        return 1, 1

    @cached_property
    def floor_percent(self) -> int:
        """The bandwidth that best effort always keeps."""
        least, step = self._percent_limits
        wanted = _round_up(max(self.reserved.best_effort_percent, least), step)
        return min(wanted, WHOLE_PERCENT) if self.bandwidth else 0

    @cached_property
    def pool_percent(self) -> int:
        """The bandwidth that the VNFs share."""
        return WHOLE_PERCENT - self.floor_percent if self.bandwidth else 0

    def geometry(self, blocked: int = 0) -> Geometry:
        """The ways of a domain in which other tools' exclusive groups hold `blocked`."""
        if (cache := self.host.cache) is None:
            return Geometry(span=0, floor=0)
        if blocked not in self._geometries:
            floor_ways = max(cache.min_ways, self.reserved.best_effort_ways or 0)
            self._geometries[blocked] = Geometry.of(
                cache.ways, floor_ways=floor_ways, io_mask=cache.io_mask, blocked=blocked
            )
        return self._geometries[blocked]

    @cached_property
    def _geometries(self) -> dict[int, Geometry]:
        return {}

    def pool(self, geometry: Geometry, groups: int | None = None) -> Pool:
        """What the VNFs of one domain share."""
        return Pool(ways=geometry.pool_ways, percent=self.pool_percent, groups=groups)

    def grid(self) -> Grid:
        """The grants that a VNF which learns can be given."""
        least, step = self._percent_limits
        smallest = Grant(self.host.cache.min_ways if self.host.cache else 0, least)
        return Grid.of(self.pool(self.geometry()), smallest, step)

    def fit(self, profile: Profile) -> Profile:
        """A profile whose rows this host can program."""
        least, step = self._percent_limits
        return profile.fitted(
            min_ways=self.host.cache.min_ways if self.host.cache else 1,
            min_percent=least,
            percent_step=step,
            cache=self.host.cache is not None,
            bandwidth=self.bandwidth is not None,
        )

    def to_host(self, percent: int) -> int | None:
        """The number to write on resctrl's MB line; None if bandwidth is not managed."""
        if (control := self.bandwidth) is None:
            return None
        if percent >= WHOLE_PERCENT:
            return control.unthrottled
        value = _round_up(math.ceil(percent * self._units_per_percent), max(control.step, 1))
        return min(max(value, control.minimum, 1), control.unthrottled)

    def to_percent(self, value: int | None) -> int:
        """What a number on the MB line stands for."""
        if self.bandwidth is None or value is None:
            return 0
        if value >= self.bandwidth.unthrottled:
            return WHOLE_PERCENT
        return min(math.floor(value / self._units_per_percent + 1e-9), WHOLE_PERCENT)

    @cached_property
    def _units_per_percent(self) -> float:
        if self.bandwidth is None or self.bandwidth.unit is BandwidthUnit.PERCENT:
            return 1.0
        whole = (self.reserved.bandwidth_gbyte_s or 0.0) * _UNITS_PER_GBYTE_S[self.bandwidth.unit]
        return whole / WHOLE_PERCENT

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What is not managed as an operator might expect, each with its remedy."""
        notes = list(self.host.notes)
        if self.host.bandwidth and not self.bandwidth:
            notes.append(
                f"memory bandwidth is not managed: this host counts it in "
                f"{self.host.bandwidth.unit.value}, not percent; set pool.bandwidth_gbyte_s to "
                "what one L3 domain can move"
            )
        devices = self.host.cache.io_alloc_mask if self.host.cache else 0
        if exposed := devices & ~self.geometry().floor:
            notes.append(
                f"devices fill the ways {exposed:x}, which VNFs may be given; narrow "
                "info/L3/io_alloc_cbm to a few ways at one edge of the cache, and restart nfvpermit"
            )
        kept = self.geometry().floor.bit_count()
        asked = self.reserved.best_effort_ways
        if asked is not None and asked < kept:
            notes.append(
                f"best effort keeps {kept} ways, not the {asked} of pool.best_effort_ways: it must "
                "cover the I/O ways and the host's smallest mask"
            )
        return tuple(notes)


def _round_up(value: int, step: int) -> int:
    return -(-value // step) * step
