"""The counts in what `perf stat` prints: its default text, `-x` with any separator, or `-j`."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from nfvpermit._common.errors import InputError, quoted

INSTRUCTIONS, CYCLES = "instructions", "cycles"
# In each of these, the first that was counted is used.
LOADS = (
    *("mem_inst_retired.all_loads", "mem_uops_retired.all_loads", "l1-dcache-loads"),
    *("mem_access_rd", "l1d_cache_rd", "ld_retired", "ld_spec"),
)
STORES = (
    *("mem_inst_retired.all_stores", "mem_uops_retired.all_stores", "l1-dcache-stores"),
    *("mem_access_wr", "l1d_cache_wr", "st_retired", "st_spec"),
)
LOADS_AND_STORES = ("mem_access", "l1d_cache")
REFERENCES_AND_MISSES = (
    ("cache-references", "cache-misses"),
    ("longest_lat_cache.reference", "longest_lat_cache.miss"),
    ("llc-loads", "llc-load-misses"),
    ("ll_cache_rd", "ll_cache_miss_rd"),
    ("ll_cache", "ll_cache_miss"),
    ("l3d_cache", "l3d_cache_refill"),
    ("l2d_cache", "l2d_cache_refill"),
    ("l1d_cache", "l1d_cache_refill"),
)
_ALIASES = dict.fromkeys(
    ("inst_retired", "inst_retired.any", "inst_retired.any_p", "ex_ret_instr"), INSTRUCTIONS
) | dict.fromkeys(
    (
        *("cpu-cycles", "cpu_cycles", "ls_not_halted_cyc"),
        *(f"cpu_clk_unhalted.{kind}" for kind in ("thread", "thread_p", "core", "core_p")),
    ),
    CYCLES,
)
_KNOWN = {INSTRUCTIONS, CYCLES, *_ALIASES, *LOADS, *STORES, *LOADS_AND_STORES}
_KNOWN |= {event for pair in REFERENCES_AND_MISSES for event in pair}

_NAMES = "|".join(map(re.escape, sorted(_KNOWN, key=len, reverse=True)))
_EVENT = re.compile(rf"(?:(\w+)/)?({_NAMES})(?::(\w*))?(?:/(\w*))?", re.IGNORECASE)
_PMU_AFTER_EVENT = re.compile(
    r"(?<![\w.-])([A-Za-z][\w.-]*+(?::\w+)?) \[([a-z]\w*)\]"
)  # --no-merge
_NOT_A_CORE = re.compile(
    "uncore|dsu|cmn|cc[ni]|smmu|ddr|dmc|l3c|hisi|nvidia"
)  # they count cycles too
# A count of events has no unit, so two separators follow it.
_SEPARATOR = re.compile(
    rf"[\d>](?:( ) (?=\S+ \S* ?\d)|((?!  )[^\w\n]{{1,4}}?)(?<! {{2}})\2)(?:\w+/)?(?:{_NAMES})",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"\d+([.,]\d+)?([eE][+-]?\d+)?", re.ASCII)
_RESAVED_COUNT = re.compile(r'"\d{1,3}([,. ]\d{3})+"')  # by a spreadsheet
_TEXT_COUNT = re.compile(r"(?<!\S)(-?\d{1,3}(?:\s\d{3})+|-?\d[\d.,'’]*)\s+([A-Za-z]\S*)")
_TEXT_SHARE = re.compile(r"[(\[] ?(\d+[.,]\d+)%[)\]]\s*$")
# Not read as JSON, because in some locales perf writes 100,00 there.
_JSON_OBJECT = re.compile(r"\{[^{}]*\}")
_JSON_PAIR = re.compile(r'"([\w-]+)"\s*:\s*(?:"([^"]*)"|([\d.,]*\d))')
_JSON_PLACES = ("cpu", "core", "cache", "cluster", "die", "socket", "node")
_TIME = re.compile(r"\d+[.,]\d+")
_THREAD = re.compile(r".*-(\d+)")
_NEW_RUN = re.compile(r"# started on|\s*Performance counter stats for")
_MAX_LINE_LENGTH = 1000
_MAX_COUNT = 1e18


class Count(NamedTuple):
    """One line of output. perf has scaled `value` up as if the counter had always run."""

    run: int  # of the runs in a file that was appended to
    interval: str  # the time, with -I
    place: str  # the CPU, core or socket, where perf keeps them apart
    cgroup: str
    thread: str
    pmu: str
    event: str
    privileges: str  # "u" for cycles:u, "G" for cycles:G; empty for all
    value: float
    running_ns: float | None
    running_percent: float


class _Line(NamedTuple):
    before: list[str]  # the time, and the place or thread
    value: str
    event: str
    cgroup: str = ""
    running_ns: str = ""
    running_percent: str = ""


def read_counts(text: str, source: str) -> list[Count]:
    """The counts of the events that a thread's profile uses."""
    counts, problems, run = [], [], 0
    for number, line in _lines(text):
        if line is None:
            run += 1
            continue
        match = _EVENT.fullmatch(line.event)
        if not match or line.value.startswith("<") or _NOT_A_CORE.search(match[1] or ""):
            continue
        if (value := _number(line.value)) is None:
            problems.append(
                f"{source}: line {number}: {quoted(line.value)} is not a count; record again"
            )
            continue
        before = [cell for cell in line.before if cell != "summary"]
        interval = before.pop(0) if before and _TIME.fullmatch(before[0]) else ""
        thread = _THREAD.fullmatch(before[-1]) if before else None
        percent = _number(line.running_percent)
        counts.append(
            Count(
                run=run,
                interval=interval,
                place="" if thread else " ".join(before),
                cgroup=line.cgroup,
                thread=thread[1] if thread else "",
                pmu=match[1] or "",
                event=_ALIASES.get(match[2].lower(), match[2].lower()),
                privileges=_privileges(match[3] or match[4] or ""),
                value=value,
                running_ns=_number(line.running_ns),
                running_percent=100.0 if percent is None else percent,
            )
        )
    if problems:
        raise InputError(*problems)
    return counts


def _privileges(modifiers: str) -> str:
    """Those of an event's modifiers that leave a part out: user or kernel, and guest or host."""
    given = set(modifiers)
    levels = set() if given >= set("uk") else given & set("ukh")
    sides = set() if given >= set("GH") else given & set("GH")
    return "".join(sorted(levels | sides))


def _number(text: str) -> float | None:
    value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None
    return value if value is not None and value <= _MAX_COUNT else None


def _lines(text: str) -> Iterator[tuple[int, _Line | None]]:
    """Each line that may hold a count, with its number; None where another run starts."""
    text = _PMU_AFTER_EVENT.sub(r"\2/\1/", unicodedata.normalize("NFKC", text))
    if is_json := '"counter-value"' in text:
        text = _JSON_OBJECT.sub(_on_one_line, text)
    else:
        text = _RESAVED_COUNT.sub(lambda count: re.sub(r"\D", "", count[0]), text).replace('"', "")
    separator = None if is_json else _SEPARATOR.search(text)
    for number, line in enumerate(text.split("\n"), start=1):
        found = None
        if _NEW_RUN.match(line):
            yield number, None
        elif len(line) > _MAX_LINE_LENGTH or line.lstrip().startswith("#"):
            continue
        elif is_json:
            found = _json_line(line)
        else:
            found = _csv_line(line, separator[1] or separator[2]) if separator else _text_line(line)
        if found:
            yield number, found


def _on_one_line(match: re.Match[str]) -> str:
    """Undo what a tool such as jq does, and keep the line numbers."""
    return match[0].replace("\n", " ") + "\n" * match[0].count("\n")


def _json_line(line: str) -> _Line | None:
    fields = {key: text or number for key, text, number in _JSON_PAIR.findall(line)}
    if "counter-value" not in fields:
        return None
    place = " ".join(f"{key} {fields[key]}" for key in _JSON_PLACES if key in fields)
    before = [fields[key] for key in ("interval", "timestamp", "thread") if key in fields]
    running = fields.get("event-runtime", ""), fields.get("pcnt-running", "")
    event, cgroup = fields.get("event", ""), fields.get("cgroup", "")
    return _Line(
        [*before, place] if place else before, fields["counter-value"], event, cgroup, *running
    )


def _text_line(line: str) -> _Line | None:
    counted = line.partition(" #")[0]
    for match in _TEXT_COUNT.finditer(counted):
        if _EVENT.fullmatch(match[2]):
            before, after = counted[: match.start()].split(), counted[match.end() :].split()
            cgroup = after[0] if after and after[0][0] not in "([" else ""
            share = _TEXT_SHARE.search(line)
            # These events are counted in whole numbers, so any mark in one groups its digits.
            digits = re.sub(r"[^\d-]", "", match[1])
            return _Line(before, digits, match[2], cgroup, "", share[1] if share else "")
    return None


def _csv_line(line: str, separator: str) -> _Line | None:
    cells = [cell.strip() for cell in line.strip(" ").split(separator)]
    for at in range(len(cells) - 2):
        if cells[at] and not cells[at + 1] and _EVENT.fullmatch(cells[at + 2]):
            break
    else:
        return None
    if cells[at] in ("counted>", "supported>"):  # with -x ' '
        return None
    event, after = cells[at + 2], cells[at + 3 :]
    if separator == ":" and after and re.fullmatch(r"[ukhpPGH]+/?", after[0]):
        event += ":" + after.pop(0)
    cgroup = after.pop(0) if after and not after[0][:1].isdigit() else ""
    variance = [index for index, cell in enumerate(after[:2]) if cell.endswith("%")]  # with -r
    running_ns, percent, decimals = [*after[variance[0] + 1 if variance else 0 :], "", "", ""][:3]
    if separator == "," and percent.isdigit() and re.fullmatch(r"\d\d", decimals):
        percent += f".{decimals}"  # its decimal comma was taken for a separator
    return _Line(cells[:at], cells[at], event, cgroup, running_ns, percent)
