"""From one domain's grants to each group's settings, and the writes that lead there. No I/O."""

from collections.abc import Collection, Iterator, Mapping

from nfvpermit.allocation import Grant
from nfvpermit.allocation.internal import Geometry, arrange, moves
from nfvpermit.host.capacity import WHOLE_PERCENT, Capacity
from nfvpermit_drivers.rdt import DEFAULT_GROUP, Setting

Settings = Mapping[str, Setting]  # of one domain, by group


def target_settings(
    grants: Mapping[str, Grant | None],
    groups: Collection[str],
    current: Settings,
    geometry: Geometry,
    capacity: Capacity,
) -> dict[str, Setting]:
    """What the default group and each of `groups` should hold in one domain.

    `grants` has the groups whose VNF runs there. One without a grant shares best effort.
    """
    granted = {name: grant for name, grant in grants.items() if grant is not None}
    masks = arrange(
        {name: setting.mask or 0 for name, setting in current.items() if name in granted},
        {name: grant.ways for name, grant in granted.items()},
        geometry,
    )
    best_effort = Setting(
        geometry.span & ~sum(masks.values()) or None,
        capacity.to_host(WHOLE_PERCENT - sum(grant.percent for grant in granted.values())),
    )
    target = {DEFAULT_GROUP: best_effort}
    for name in groups:
        if name in granted:
            target[name] = Setting(masks[name] or None, capacity.to_host(granted[name].percent))
        else:
            target[name] = best_effort if name in grants else parked(geometry, capacity)
    if capacity.bandwidth is None and (control := capacity.host.bandwidth):
        # A throttle from before a reload must not outlive it; the default's is restored apart.
        target |= {name: target[name]._replace(bandwidth=control.unthrottled) for name in groups}
    return target


def parked(geometry: Geometry, capacity: Capacity) -> Setting:
    """For a group that serves no VNF in a domain: in nobody's way, and never rewritten."""
    return Setting(geometry.floor or None, capacity.to_host(capacity.floor_percent))


def unrestricted(geometry: Geometry, capacity: Capacity) -> Setting:
    """For our groups in a domain where no VNF runs."""
    control = capacity.host.bandwidth
    return Setting(geometry.span or None, control.unthrottled if control else None)


def writes(
    current: Settings, target: Settings, geometry: Geometry
) -> Iterator[tuple[str, Setting]]:
    """The writes for the groups that exist. Bandwidth is given up before any is handed out."""
    raised = {}
    for group, (_, bandwidth, _) in current.items():
        wanted = target[group].bandwidth
        if wanted is not None and bandwidth is not None and wanted < bandwidth:
            yield group, Setting(bandwidth=wanted)
        elif wanted is not None and wanted != bandwidth:
            raised[group] = wanted
    if geometry.span:
        masks = {group: setting.mask or 0 for group, setting in current.items()}
        wanted_masks = {group: target[group].mask or 0 for group in current}
        for group, mask in moves(masks, wanted_masks, geometry):
            yield group, Setting(mask, raised.pop(group, None))
        for group, setting in current.items():
            if setting.uneven and setting.mask == wanted_masks[group]:
                yield group, Setting(setting.mask)
    for group, bandwidth in raised.items():
        yield group, Setting(bandwidth=bandwidth)


def overlaid(setting: Setting, change: Setting) -> Setting:
    """A setting after `change` is written to it."""
    return Setting(
        setting.mask if change.mask is None else change.mask,
        setting.bandwidth if change.bandwidth is None else change.bandwidth,
        setting.uneven and change.mask is None,
    )


def describe(setting: Setting) -> str:
    """A setting as a log or a message shows it."""
    mask = [] if setting.mask is None else [f"mask {setting.mask:x}"]
    bandwidth = [] if setting.bandwidth is None else [f"bandwidth {setting.bandwidth}"]
    return ", ".join(mask + ["not the same for code and data"] * setting.uneven + bandwidth)
