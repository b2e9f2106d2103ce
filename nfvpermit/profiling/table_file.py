"""Adds a measured profile to a table file, and loses nothing else that the file holds."""

from pathlib import Path
from tempfile import TemporaryDirectory

from nfvpermit._common.csv_file import read_csv
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.text import check_output
from nfvpermit.allocation._profiles import Profile, load_profiles, save_profiles

_COLUMNS = ("profile", "rate_gbps", "rate_mpps", "llc_ways", "mba_percent", "version")


def check_table_file(path: Path, name: str) -> None:
    """Refuse now a file or a name that could not be saved after the measurements."""
    check_output(path)
    profiles = _profiles_in(path) | {name: Profile.from_rows(name, [(1, (1, 1))])}
    with TemporaryDirectory() as folder:
        rehearsal = Path(folder, "table.csv")
        try:
            save_profiles(rehearsal, profiles)
            reads_back = load_profiles(rehearsal).keys() == profiles.keys()
        except ValueError:
            reads_back = False
    if not reads_back or not name.isprintable():
        raise InputError(
            f"--name: {quoted(name)} cannot name a profile in {path}; use plain text that differs "
            "from the other profiles' names in more than letter case"
        )


def add_profile(path: Path, profile: Profile) -> None:
    """Write `profile` in place of any of its name."""
    save_profiles(path, _profiles_in(path) | {profile.name: profile})


def _profiles_in(path: Path) -> dict[str, Profile]:
    if not path.exists() or not path.stat().st_size:
        return {}
    try:
        profiles = load_profiles(path)
    except InputError as error:
        advice = f"{path}: cannot add a profile to this file; mend it, or choose another --out"
        raise InputError(*error.problems, advice) from None
    sheet = read_csv(path, ["profile"])
    if sum(map(bool, sheet.columns)) > sum(map(sheet.has, _COLUMNS)):
        raise InputError(
            f"{path}: has columns of your own, which rewriting it would lose; choose another --out"
        )
    return profiles
