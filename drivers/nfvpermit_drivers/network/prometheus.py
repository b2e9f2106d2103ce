"""Port counters from any exporter of Prometheus's text format."""

import http.client
import re
import time
from contextlib import closing
from difflib import get_close_matches
from typing import NamedTuple
from urllib.parse import urlsplit

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.network.port_counters import PortCounters, PortTraits
from nfvpermit_drivers.network.shared_call import SharedCall

MAX_PAGE_BYTES = 16 * 2**20
SCRAPE_TIMEOUT_S = 2.0
USUAL_REFRESH_S = 5.0  # that of the exporters which read Open vSwitch's database
_MAX_SERIES_LISTED = 3
_MAX_SHOWN_LENGTH = 100

_INDENT = re.compile(r"\n[ \t]+")
_NAME = r"[a-zA-Z_:][a-zA-Z0-9_:]*+"
_LABEL = re.compile(r'\s*+(\w++)\s*+=\s*+"((?:[^"\\]|\\.)*+)"\s*+,?')
_SERIES = re.compile(rf"\s*+(?P<name>{_NAME})\s*+(?:\{{(?P<labels>(?:{_LABEL.pattern})*+)\s*\}})?")


class Selector(NamedTuple):
    """The series of one metric that have these labels. Values keep their escapes."""

    name: str
    labels: frozenset[tuple[str, str]]

    def __str__(self) -> str:
        labels = ",".join(f'{key}="{value}"' for key, value in sorted(self.labels))
        return f"{self.name}{{{labels}}}" if labels else self.name


def parse_selector(text: str) -> Selector | None:
    """`name` or `name{label="value", ...}`; None for anything else."""
    series = _SERIES.fullmatch(text.strip())
    return _selector(series) if series else None


def url_problem(url: str) -> str | None:
    """What is wrong with an exporter's address, with the remedy."""
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    if "@" in url.partition("//")[2].partition("/")[0]:
        return "has a user name, which status would show; use an exporter that needs none"
    if not is_sound or not re.fullmatch(r"[!-~]+", url):
        return 'is not an HTTP address; give one such as "http://127.0.0.1:9100/metrics"'
    return None


class Page:
    """One scrape. Only the lines that a selector may match are parsed."""

    def __init__(self, text: str) -> None:
        self._text = _INDENT.sub("\n", "\n" + text)
        self._lines: dict[str, list[str]] = {}

    def total(self, selector: Selector) -> tuple[int, frozenset[Selector]]:
        """The sum of the matching series, and which they are. Raises ValueError, with a remedy."""
        lines = self._lines_of(selector.name)
        for _, value in selector.labels:
            quoted_value = f'"{value}"'
            lines = [line for line in lines if quoted_value in line]
        values = {}
        for series in filter(None, map(_SERIES.match, lines)):
            if selector.labels <= (found := _selector(series)).labels:
                values[found] = _count(found, series.string[series.end() :])
        if not values:
            raise ValueError(f"has no series {selector}; {self._remedy(selector)}")
        return sum(values.values()), frozenset(values)

    def _lines_of(self, name: str) -> list[str]:
        if name not in self._lines:
            self._lines[name] = re.findall(rf"\n({re.escape(name)}[{{ \t].*)", self._text)
        return self._lines[name]

    def _remedy(self, selector: Selector) -> str:
        if lines := self._lines_of(selector.name):
            shown = (
                line.rpartition("}")[0] + "}" if "}" in line else selector.name
                for line in lines[:_MAX_SERIES_LISTED]
            )
            return f"it has, for example, {', '.join(map(_shown, shown))}"
        names = set(re.findall(rf"\n({_NAME})[{{ \t]", self._text))
        if nearest := get_close_matches(selector.name, names, n=1):
            return f"did you mean {_shown(nearest[0])}?"
        return "see that the address is that of its metrics, such as /metrics"


class Exporter:
    """One page of metrics. Ports that are read together share one scrape."""

    def __init__(self, url: str, timeout_s: float = SCRAPE_TIMEOUT_S) -> None:
        self._url = url
        self._timeout_s = timeout_s
        self._scrape = SharedCall(self._fetch)

    async def read(
        self, packets: Selector | None, octets: Selector | None, drops: Selector | None
    ) -> PortCounters:
        """The totals that these selectors add up to. Never blocks the event loop."""
        page = await self._scrape.result()
        try:
            found = [page.total(each) if each else (0, None) for each in (packets, octets, drops)]
        except ValueError as error:
            raise DriverError(f"exporter {self._url} {error}") from None
        traits = PortTraits(
            refresh_s=USUAL_REFRESH_S,
            bytes_include_missed=False,
            counts_missed=drops is not None,
            counts_packets=packets is not None,
        )
        # A series that comes or goes would make the sum leap.
        generation = tuple(hash(series) for _, series in found)
        return PortCounters(found[0][0], found[1][0], found[2][0], generation, traits)

    def close(self) -> None:
        """Nothing to do: no connection stays open between scrapes."""

    def _fetch(self) -> Page:
        try:
            return Page(self._download().decode("utf-8-sig", errors="replace"))
        except TimeoutError:
            reason = f"does not answer within {self._timeout_s:g} s; see whether it is overloaded"
        except ConnectionRefusedError:
            reason = "refuses the connection; start it, and check the port"
        except (http.client.HTTPException, UnicodeError) as error:
            reason = f"gave no whole HTTP reply ({type(error).__name__}); check the address"
        except OSError as error:
            reason = f"cannot be read: {error.strerror or error}; check the address"
        except ValueError as error:
            reason = str(error)
        raise DriverError(f"exporter {self._url} {reason}")

    def _download(self) -> bytes:
        """The page. No proxy is used and no redirect followed, so only this address is asked."""
        url = urlsplit(self._url)
        connect = (
            http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        )
        path = (url.path or "/metrics") + (f"?{url.query}" if url.query else "")
        deadline_s = time.monotonic() + self._timeout_s
        with closing(connect(url.netloc, timeout=self._timeout_s)) as connection:
            connection.request("GET", path, headers={"Accept": "text/plain;version=0.0.4"})
            with connection.getresponse() as reply:
                if reply.status != http.HTTPStatus.OK:
                    raise ValueError(f"answers with HTTP status {reply.status}; check the path")
                page = bytearray()
                while part := reply.read1(2**16):
                    page += part
                    if time.monotonic() > deadline_s:
                        raise TimeoutError
                    if len(page) > MAX_PAGE_BYTES:
                        raise ValueError(
                            f"sends more than {MAX_PAGE_BYTES >> 20} MiB; "
                            "turn off the collectors that are not needed"
                        )
                if reply.length:  # the last number may have lost digits
                    raise http.client.IncompleteRead(b"")
        return bytes(page)


def _selector(series: re.Match[str]) -> Selector:
    return Selector(series["name"], frozenset(_LABEL.findall(series["labels"] or "")))


def _count(series: Selector, rest_of_line: str) -> int:
    """A sample's value. A timestamp may follow it."""
    text = next(iter(rest_of_line.split()), "")
    try:
        if 0 <= (count := int(text) if text.isdecimal() else round(float(text))) < 2**64:
            return count
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"gives {_shown(text)} for {_shown(str(series))}; name a counter")


def _shown(text: str) -> str:
    """An exporter's text, made safe for a message."""
    return repr(text[:_MAX_SHOWN_LENGTH])
