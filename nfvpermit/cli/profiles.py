"""`nfvpermit profiles`: print a profile table, or save it as the start of your own."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.errors import InputError, quoted, suggestion
from nfvpermit.allocation import Profile, load_profiles
from nfvpermit.allocation.internal import GBPS_PER_MPPS, save_profiles
from nfvpermit.cli._options import BundledProfiles, Json, Profiles, command_app
from nfvpermit.cli._output import show, show_json, table
from nfvpermit.cli._words import counted

_ORIGIN = (
    "The bundled profiles were measured by Chintapalli et al. (2023), for OpenNetVM's VNFs on a "
    "Xeon Gold 6126 with 64-byte packets. Your VNFs will differ."
)
app = command_app()


def load_tables(path: Path | None, with_bundled: bool) -> dict[str, Profile]:
    """The profiles that --profiles and --bundled-profiles name. The user's take precedence."""
    return (load_profiles() if with_bundled else {}) | load_profiles(path)


@app.command()
def command(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PROFILE]...", help="The profiles to print. Default: all."),
    ] = None,
    profiles: Profiles = None,
    bundled_profiles: BundledProfiles = False,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="Save the profiles as a profile table (CSV)."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Print the bundled profile table, or your own: what each kind of VNF needs at each rate.

    \b
    Example:
      nfvpermit profiles
      nfvpermit profiles firewall router --out my-profiles.csv
    """
    known = load_tables(profiles, bundled_profiles)
    if unknown := [name for name in names or () if name not in known]:
        raise InputError(*(f"no profile {quoted(n)}; {suggestion(n, known)}" for n in unknown))
    chosen = {name: known[name] for name in names or known}
    if out:
        save_profiles(out, chosen)
    if as_json:
        show_json({"profiles": {name: _as_json(profile) for name, profile in chosen.items()}})
    elif out:
        show(f"Saved {counted(len(chosen), 'profile')} to {out}.")
    else:
        rows = (row for profile in chosen.values() for row in _rows(profile))
        show(table(["Profile", ">Up to", "Cache ways and memory bandwidth"], rows))
        if profiles is None or bundled_profiles:
            show("", _ORIGIN)


def _rate(profile: Profile, gbps: float) -> float:
    return round(gbps / GBPS_PER_MPPS, 10) if profile.by_packets else gbps


def _rows(profile: Profile) -> Iterator[list[str]]:
    name, unit = profile.name, "Mpps" if profile.by_packets else "Gbps"
    for gbps in profile.ladder.rates:
        choices = (f"{counted(ways, 'way')} and {part}%" for ways, part in profile.choices(gbps))
        yield [name, f"{_rate(profile, gbps):g} {unit}", ", or ".join(choices)]
        name = ""


def _as_json(profile: Profile) -> list[dict[str, float]]:
    column = "rate_mpps" if profile.by_packets else "rate_gbps"
    return [
        {column: _rate(profile, gbps), "llc_ways": ways, "mba_percent": percent}
        for gbps, (ways, percent) in profile.rows
    ]
