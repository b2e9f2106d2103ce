"""The text of a `schemata` file: one line a resource, as in `L3:0=7ff;1=00f`."""

from collections.abc import Collection, Mapping

from nfvpermit_drivers.rdt import Setting

L3_LINES = ("L3", "L3CODE", "L3DATA")
BANDWIDTH_LINE = "MB"
MANAGED_LINES = (*L3_LINES, BANDWIDTH_LINE)

Values = dict[str, dict[int, int]]


def is_cache(name: str) -> bool:
    """Whether a line holds masks, in hex, rather than decimal amounts."""
    return name.startswith(("L2", "L3"))


def parse_schemata(text: str, names: Collection[str] = MANAGED_LINES) -> Values:
    """The lines with these names, by domain. Raises ValueError if one of them is malformed."""
    values: Values = {}
    for line in text.split("\n"):
        name, _, entries = line.partition(":")
        name = name.strip()
        # A group on its way to being pseudo-locked has no values yet.
        if name in names and entries.strip() != "uninitialized":
            values[name] = _parse_entries(name, entries)
    return values


def format_schemata(values: Mapping[str, Mapping[int, int]]) -> str:
    """A command that sets these values. The kernel refuses a line with none, so it is left out."""
    lines = []
    for name, by_domain in values.items():
        style = "x" if is_cache(name) else "d"
        entries = [f"{domain}={value:{style}}" for domain, value in sorted(by_domain.items())]
        if entries:
            lines.append(f"{name}:{';'.join(entries)}\n")
    return "".join(lines)


def settings_of(
    values: Values, bandwidth_ids: Mapping[int, int] | None = None
) -> dict[int, Setting]:
    """A group's values by domain, with its code and data masks as one.

    `bandwidth_ids` has each domain's id on the MB line, where the two differ.
    """
    masks: dict[int, int] = {}
    uneven = set()
    for name in L3_LINES:
        for domain, mask in values.get(name, {}).items():
            if masks.setdefault(domain, mask) != mask:
                masks[domain] |= mask
                uneven.add(domain)
    bandwidths = values.get(BANDWIDTH_LINE, {})
    if bandwidth_ids is not None:
        bandwidths = {d: bandwidths[i] for d, i in bandwidth_ids.items() if i in bandwidths}
    return {
        domain: Setting(masks.get(domain), bandwidths.get(domain), domain in uneven)
        for domain in sorted(masks.keys() | bandwidths.keys())
    }


def _parse_entries(name: str, entries: str) -> dict[int, int]:
    by_domain = {}
    for entry in entries.strip().removesuffix(";").split(";"):
        domain, _, value = (part.strip() for part in entry.partition("="))
        try:
            if not (domain.isdecimal() and value.isalnum() and entry.isascii()):
                raise ValueError
            by_domain[int(domain)] = int(value, 16 if is_cache(name) else 10)
        except ValueError:
            raise ValueError(f"{entry[:40]!r} on the {name} line is not id=value") from None
    return by_domain
