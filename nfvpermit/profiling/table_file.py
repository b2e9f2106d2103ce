"""Adds a measured profile to a table file, and loses nothing else that the file holds."""

from pathlib import Path
from tempfile import TemporaryDirectory

from nfvpermit._common.csv_file import read_csv
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.text import check_output, read_text, write_text
from nfvpermit.allocation import Profile, load_profiles
from nfvpermit.allocation.internal import save_profiles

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
    others = _profiles_in(path)
    titles = _titles_in(path) if others else ""
    with TemporaryDirectory() as folder:
        table = Path(folder, "table.csv")
        save_profiles(table, others | {profile.name: profile})
        write_text(path, titles + read_text(table))


def _titles_in(path: Path) -> str:
    """The lines above the header, which is the last above the rows to name `llc_ways`."""
    lines = read_text(path).split("\n")[: read_csv(path, ["profile"]).rows[0].line - 1]
    headers = [number for number, line in enumerate(lines) if "llc" in line.casefold()]
    return "".join(f"{line}\n" for line in lines[: max(headers, default=0)])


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
