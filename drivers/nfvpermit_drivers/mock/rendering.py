"""What the mock kernel's `schemata`, `size`, `bit_usage` and counter files read."""

from collections.abc import Callable

from nfvpermit_drivers.mock.groups import Group, Mode
from nfvpermit_drivers.mock.kernel import Kernel
from nfvpermit_drivers.mock.resources import Cache, Resource, unsigned
from nfvpermit_drivers.resctrl.schemata import format_schemata


class Renderer:
    """Prints in the order, and with the padding, of the kernel that the host file came from."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._resources = kernel.hardware.resources
        recorded = kernel.hardware.files.get("schemata", "")
        self._lines = [line for line in recorded.splitlines() if line.strip()]
        self._width = max((resource.width for resource in self._resources.values()), default=0)
        entries = (
            entry for line in self._lines if self._resource(line) for entry in line.split(";")
        )
        if any(0 < len(entry.partition("=")[2]) < self._width for entry in entries):
            self._width = 0

    def schemata(self, group: Group) -> str:
        """A group's values. Lines that the mock does not know are as the host file has them."""

        def padded(resource: Resource, value: int) -> str:
            is_mask = isinstance(resource, Cache)
            return f"{value:x}".zfill(self._width) if is_mask else str(value).rjust(self._width)

        if group.mode is Mode.LOCK_SETUP:
            return "".join(f"{name}:uninitialized\n" for name in self._resources)
        if group.mode is Mode.LOCKED:
            return format_schemata(group.values)
        return self._table(group, padded)

    def size(self, group: Group) -> str:
        """A group's values, with its masks as bytes."""

        def amount(resource: Resource, value: int) -> str:
            if group.mode is Mode.LOCK_SETUP:
                return "0"
            if isinstance(resource, Cache):
                return str(value.bit_count() * self._kernel.hardware.way_bytes[resource.level])
            return str(value)

        return self._table(group, amount)

    def bit_usage(self, cache: Cache) -> str:
        """Who uses each way, top way first."""
        domains = self._kernel.domains(cache)
        return ";".join(f"{domain}={self._way_letters(cache, domain)}" for domain in domains) + "\n"

    def counter(self, group: Group, path: str) -> str:
        """A counter; a control group's includes its monitoring groups'."""
        texts = [member.counters.get(path, "0\n") for member in group.family()]
        counts = [unsigned(text, 10, bits=64) for text in texts]
        if None in counts:
            return texts[counts.index(None)]
        return f"{sum(filter(None, counts))}\n"

    def _resource(self, line: str) -> Resource | None:
        return self._resources.get(line.partition(":")[0].strip())

    def _table(self, group: Group, shown: Callable[[Resource, int], str]) -> str:
        rows = []
        for line in self._lines:
            resource = self._resource(line)
            if resource is None:
                rows.append(line)
            elif values := group.values.get(resource.name):
                domains = (domain for domain in self._kernel.domains(resource) if domain in values)
                entries = ";".join(f"{d}={shown(resource, values[d])}" for d in domains)
                rows.append(f"{line.partition(':')[0]}:{entries}")
        return "".join(f"{row}\n" for row in rows)

    def _way_letters(self, cache: Cache, domain: int) -> str:
        held = dict.fromkeys(Mode, 0)
        for group in self._kernel.control_groups():
            held[group.mode] |= group.values.get(cache.name, {}).get(domain, 0)
        of_devices = cache.shareable | cache.io_ways.get(domain, 0)
        letters = {
            "X": of_devices & held[Mode.SHAREABLE],
            "H": of_devices,
            "S": held[Mode.SHAREABLE],
            "E": held[Mode.EXCLUSIVE],
            "P": held[Mode.LOCKED],
        }
        return "".join(
            next((letter for letter, ways in letters.items() if ways >> way & 1), "0")
            for way in reversed(range(cache.maximum.bit_length()))
        )
