"""How every benchmark prints a figure."""


def heading(title):
    print(f"\n## {title}", flush=True)


def figure(name, value, unit="", *, at_most=None, at_least=None):
    """Print one measurement, and whether it meets its target."""
    verdict = ""
    if at_most is not None:
        verdict = f"target at most {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    if at_least is not None:
        verdict = f"target at least {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    print(f"{name:<66} {value:>10.4g} {unit:<8} {verdict}".rstrip(), flush=True)
