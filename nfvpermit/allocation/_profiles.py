"""Profile tables: what each kind of VNF needs at each rate, and their CSV files."""

import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from nfvpermit._common.csv_file import Row, Sheet, read_csv, write_csv
from nfvpermit._common.documents import check_version
from nfvpermit._common.errors import InputError, quoted
from nfvpermit._common.text import StrPath, printable
from nfvpermit.allocation._grant import MAX_POOL_WAYS, Grant
from nfvpermit.allocation._ladder import Ladder

# A 64-byte frame takes 84 bytes on the wire, with its preamble and the gap after it.
GBPS_PER_MPPS = 0.672
FORMAT_VERSION = 1
MAX_TABLE_ROWS = 100_000
MAX_PROFILE_ROWS = 5_000
MAX_TABLE_RATE = 100_000
_BUNDLED = Path(__file__).with_name("table_i.csv")
_GBPS, _MPPS = "rate_gbps", "rate_mpps"


@dataclass(frozen=True)
class Profile:
    """What one kind of VNF needs: each row is a rate in Gbps and a grant that serves it.

    With `by_packets` the table was measured in Mpps, and its rates are held as the Gbps of that
    many 64-byte frames on the wire.
    """

    name: str
    rows: tuple[tuple[float, Grant], ...]
    by_packets: bool = False

    def __post_init__(self) -> None:
        if not self.rows:
            raise InputError(f"profile {quoted(self.name)} has no rows; give it at least one")
        for rate, grant in self.rows:
            if not 0 < rate < math.inf or min(grant) < 0:
                raise InputError(
                    f"profile {quoted(self.name)}: {tuple(grant)} at {rate} Gbps is not a row; "
                    "give a rate above 0, and ways and percent of 0 or more"
                )

    @classmethod
    def from_rows(
        cls, name: str, rows: Iterable[tuple[float, tuple[int, int]]], *, by_packets: bool = False
    ) -> "Profile":
        """A profile from `(rate_gbps, (ways, percent))` rows in any order."""
        distinct = {(float(rate), Grant(*grant)) for rate, grant in rows}
        return cls(name, tuple(sorted(distinct)), by_packets)

    @property
    def top_gbps(self) -> float:
        """The highest rate that any row serves."""
        return self.ladder.rates[-1]

    def choices(self, rate_gbps: float) -> tuple[Grant, ...]:
        """The smallest grants that serve a rate, fewest ways first; none past the top rate."""
        level = self.ladder.level_for(rate_gbps)
        return self.ladder.choices[level] if level <= self.ladder.top else ()

    def fitted(
        self,
        *,
        min_ways: int = 1,
        min_percent: int = 0,
        percent_step: int = 1,
        cache: bool = True,
        bandwidth: bool = True,
    ) -> "Profile":
        """The rows rounded up to what a host can program, with 0 of what it does not manage."""

        def programmable(grant: Grant) -> Grant:
            step = max(percent_step, 1)
            percent = math.ceil(max(grant.percent, min_percent) / step) * step
            return Grant(
                max(grant.ways, min_ways) if cache else 0,
                min(percent, max(grant.percent, 100)) if bandwidth else 0,
            )

        rows = ((rate, programmable(grant)) for rate, grant in self.rows)
        return Profile.from_rows(self.name, rows, by_packets=self.by_packets)

    @cached_property
    def ladder(self) -> Ladder:
        """The rows as the policies look them up. Not part of the public API."""
        return Ladder(self.rows)


def load_profiles(path: StrPath | None = None) -> dict[str, Profile]:
    """The profiles of a CSV table by name; without a path, the NFVPermit paper's Table I.

    Raises InputError with every mistake in the file.
    """
    sheet = read_csv(
        _BUNDLED if path is None else path,
        ["profile", "llc_ways", "mba_percent"],
        max_rows=MAX_TABLE_ROWS,
    )
    if not sheet.has(_GBPS) and not sheet.has(_MPPS):
        raise InputError(
            f"{path}: the header has no column {_GBPS!r} or {_MPPS!r}; add one, or state the unit "
            "in the rate's heading, as in 'Rate (Mbps)'"
        )
    _check_format(sheet)
    profiles = [_read_profile(sheet, name, rows) for name, rows in _rows_by_name(sheet).items()]
    sheet.check()
    return {profile.name: profile for profile in profiles}


def save_profiles(path: StrPath, profiles: Iterable[Profile] | Mapping[str, Profile]) -> None:
    """Write profiles, in one step, as a table that `load_profiles` reads back."""
    tables = list(profiles.values() if isinstance(profiles, Mapping) else profiles)
    rate_columns = sorted({_MPPS if profile.by_packets else _GBPS for profile in tables})

    def rate_cells(profile: Profile, gbps: float) -> list[str]:
        column, rate = (_MPPS, gbps / GBPS_PER_MPPS) if profile.by_packets else (_GBPS, gbps)
        return [f"{rate:.12g}" if other == column else "" for other in rate_columns]

    write_csv(
        path,
        ["profile", *rate_columns, "llc_ways", "mba_percent", "version"],
        (
            [profile.name, *rate_cells(profile, rate), *grant, FORMAT_VERSION]
            for profile in tables
            for rate, grant in profile.rows
        ),
    )


def _check_format(sheet: Sheet) -> None:
    stated = (row for row in sheet.rows if sheet.text(row, "version"))
    newest = max((sheet.integer(row, "version", minimum=1) for row in stated), default=1)
    check_version({"version": newest}, sheet.source, newest=FORMAT_VERSION, kind="profile table")


def _rows_by_name(sheet: Sheet) -> dict[str, list[Row]]:
    rows: dict[str, list[Row]] = {}
    first_spelling: dict[str, str] = {}
    for row in sheet.rows:
        name = sheet.text(row, "profile")
        first = first_spelling.setdefault(_likeness(name), name)
        if not name:
            sheet.complain(row, "profile", "the cell is empty; name the profile on every row")
        elif printable(name) != name:
            sheet.complain(row, "profile", f"{quoted(name)} holds a control character; remove it")
        elif name != first:
            problem = f"{quoted(name)} is {quoted(first)} on line {rows[first][0].line}"
            sheet.complain(row, "profile", f"{problem}; spell it one way, or rename one")
        rows.setdefault(first, []).append(row)
    return rows


def _likeness(name: str) -> str:
    """The same for names that only a slip of the keyboard would tell apart."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")


def _read_profile(sheet: Sheet, name: str, rows: list[Row]) -> Profile:
    if len(rows) > MAX_PROFILE_ROWS:
        problem = f"{quoted(name)} has more than the limit of {MAX_PROFILE_ROWS:,} rows"
        sheet.complain(rows[MAX_PROFILE_ROWS], None, f"{problem}; keep fewer rates")
    by_packets = not sheet.has(_GBPS) or bool(sheet.text(rows[0], _MPPS))
    table = [(_read_rate(sheet, row, by_packets), _read_grant(sheet, row)) for row in rows]
    return Profile.from_rows(name, table, by_packets=by_packets)


def _read_rate(sheet: Sheet, row: Row, by_packets: bool) -> float:
    """A row's rate in Gbps. Any positive number stands in for a bad one, until `check`."""
    column, other = (_MPPS, _GBPS) if by_packets else (_GBPS, _MPPS)
    if sheet.text(row, other):
        sheet.complain(row, other, f"this profile's rates are in {column!r}; fill only that")
        return 1.0
    known_problems = len(sheet.problems)
    rate = sheet.number(row, column, maximum=MAX_TABLE_RATE)
    if rate == 0 and len(sheet.problems) == known_problems:
        sheet.complain(row, column, "the rate is 0; give the highest rate that the row serves")
    return (rate or 1.0) * (GBPS_PER_MPPS if by_packets else 1)


def _read_grant(sheet: Sheet, row: Row) -> Grant:
    return Grant(
        sheet.integer(row, "llc_ways", minimum=1, maximum=MAX_POOL_WAYS),
        sheet.integer(row, "mba_percent", minimum=1, maximum=100),
    )
