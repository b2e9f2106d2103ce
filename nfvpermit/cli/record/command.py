"""The options of `record`, and the loop that fetches every tick once."""

import shlex
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from nfvpermit._common.errors import HostError
from nfvpermit._common.schema import convert
from nfvpermit.cli._connect import connect, endpoint_in, until_interrupted
from nfvpermit.cli._options import (
    DaemonConfig,
    Endpoint,
    Json,
    Key,
    ServerKey,
    Timeout,
    command_app,
)
from nfvpermit.cli._output import note, progress, show, show_json, warn
from nfvpermit.cli._words import counted
from nfvpermit.cli.record.trace_file import TraceFile, TraceFullError
from nfvpermit.client import ApiError, Client
from nfvpermit.daemon.report.rate_history import Rates, TickRates

_LONGEST_PAUSE_S = 0.25
app = command_app()


@app.command()
def record(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The CSV file to write.")],
    ticks: Annotated[
        int | None, typer.Option("--ticks", metavar="N", min=1, help="Stop after N ticks.")
    ] = None,
    endpoint: Endpoint = None,
    config: DaemonConfig = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 5.0,
    as_json: Json = False,
) -> None:
    """Save a running daemon's rates as a trace, for `nfvpermit replay`.

    The file gets a row for each tick and a column for each VNF. It runs until Ctrl-C, or until
    the daemon stops. A dry run can be recorded too.

    \b
    Example:
      nfvpermit record day.csv --ticks 86400
    """
    trace = TraceFile(file)
    endpoint = endpoint or (endpoint_in(config) if config else None)
    cut_short = None
    with connect(endpoint, key, server_key, timeout) as client, until_interrupted() as interrupted:
        recorder = Recorder(client, trace)
        if ticks is None:
            note(f"recording to {file}; press Ctrl-C to stop")
        try:
            recorder.run(ticks, interrupted)
        except TraceFullError as limit:
            cut_short = f"a trace is limited to {limit}; record the rest to another file"
        except HostError as error:
            if not trace.rows:
                raise
            cut_short = f"the daemon no longer answers: {error}"
    if as_json:
        counts = {"ticks": trace.rows, "missed_ticks": recorder.missed}
        show_json({"file": str(file), "vnfs": list(trace.by_packets), **counts})
    elif trace.rows:
        missed = f" ({recorder.missed:,} missed)" if recorder.missed else ""
        words = ["nfvpermit", "replay", str(file), "--config", str(config or "CONFIG")]
        show(
            f"Saved {counted(trace.rows, 'tick')}{missed} of "
            f"{counted(len(trace.by_packets), 'VNF')} to {file}. To score policies on them:",
            f"  {shlex.join(words)}",
        )
    if cut_short and ticks:
        raise HostError(f"stopped after {trace.rows:,} of {ticks:,} ticks, as {cut_short}")
    if cut_short:
        warn(f"stopped, as {cut_short}")


class Recorder:
    """Copies ticks from the daemon to a trace. `missed` counts the rows that were left empty."""

    def __init__(self, client: Client, trace: TraceFile) -> None:
        self.missed = 0
        self._client = client
        self._trace = trace
        self._pause_s = min(client.status()["interval_s"], _LONGEST_PAUSE_S)
        self._started: float | None = None
        self._last: TickRates | None = None

    def run(self, ticks: int | None, interrupted: Callable[[], bool]) -> None:
        """Record until the trace has so many rows, or until `interrupted`."""
        with progress("Recording") as advance:
            while True:
                is_last_round = interrupted()
                for tick in self._new_ticks():
                    self._trace.add(tick)
                    self.missed += tick.tick < 0
                    if self._trace.rows == ticks:
                        return
                if is_last_round:
                    return
                if ticks:
                    advance(self._trace.rows, ticks)
                time.sleep(self._pause_s)

    def _new_ticks(self) -> Iterator[TickRates]:
        """Each tick up to the daemon's present one. One that it no longer has is numbered -1."""
        reply = self._ask(self._last.tick if self._last else None)
        if self._last and reply.started != self._started:
            warn(f"the daemon restarted after row {self._trace.rows:,}; the recording goes on")
            self._last, reply = None, self._ask(0)
        self._started, present = reply.started, reply.latest_tick
        while reply.ticks and reply.started == self._started:
            for tick in reply.ticks:
                if self._last:
                    yield from _gap(self._last, tick)
                self._last = tick
                yield tick
            if tick.tick >= present:
                return
            reply = self._ask(tick.tick)

    def _ask(self, after: int | None) -> Rates:
        try:
            return convert(self._client.call("rates", after=after), Rates, self._client.endpoint)
        except ApiError as error:
            if error.code != "unknown_op":
                raise
            raise HostError(
                "this daemon is too old to be recorded; upgrade and restart it"
            ) from None


def _gap(before: TickRates, after: TickRates) -> Iterator[TickRates]:
    """An empty row for each tick between these two."""
    steps = after.tick - before.tick
    if steps > 1:
        warn(f"fell behind and missed {counted(steps - 1, 'tick')}, whose rows are left empty")
    for step in range(1, steps):
        yield TickRates(-1, before.time + (after.time - before.time) * step / steps, [], [], [], [])
