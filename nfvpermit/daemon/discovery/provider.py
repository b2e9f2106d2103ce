"""Polls every `[[discover]]` platform between ticks, and gives the roster their VNFs."""

import asyncio
from pathlib import Path
from typing import NamedTuple

import structlog

from nfvpermit.daemon.config.loading import Config
from nfvpermit.daemon.discovery.memory import Seen, load_seen, save_seen
from nfvpermit.daemon.discovery.watcher import Watcher

# How often each watcher is asked whether a poll is due.
CHECK_S = 0.5
# The longest that the daemon's first tick waits for the platforms.
FIRST_ANSWER_S = 2.0

log = structlog.get_logger()


class _Polling(NamedTuple):
    watcher: Watcher
    task: asyncio.Task[None]
    has_polled: asyncio.Event


class Discovery:
    """The watchers of a running daemon, and the file that saves their VNFs for its next start."""

    def __init__(self, root: Path, state_dir: Path | None) -> None:
        self._root = root
        self._state_dir = state_dir
        self._saved = load_seen(state_dir) if state_dir else []
        self._saving = asyncio.Lock()
        self._has_warned = False
        self._polling: dict[tuple[str, str | None], _Polling] = {}

    @property
    def providers(self) -> list[Watcher]:
        """One for each section, in the order of the config."""
        return [polling.watcher for polling in self._polling.values()]

    def configure(self, config: Config) -> None:
        """Follow this config's sections. One whose `path` has changed keeps its VNFs."""
        sections = {(s.platform, s.path): s for s in config.settings.discover}
        seen = self._seen() if self._polling else self._saved
        before, self._polling = self._polling, {}
        for key, section in sections.items():
            if (polling := before.pop(key, None)) is None:
                same = [s for s in seen if (s.platform, s.path) == key]
                moved = [s for s in seen if (s.platform, s.path) not in sections]
                previous = next((s for s in same + moved if s.platform == section.platform), None)
                seen = [s for s in seen if s is not previous]
                remembered = previous.workloads if previous else ()
                watcher = Watcher(section, config, self._root, remembered)
                has_polled = asyncio.Event()
                task = asyncio.create_task(self._follow(watcher, has_polled))
                polling = _Polling(watcher, task, has_polled)
            else:
                polling.watcher.configure(section, config)
            self._polling[key] = polling
        for polling in before.values():
            polling.task.cancel()
        if not sections:
            self._saved = []

    async def first_answers(self) -> None:
        """Wait briefly until each platform has answered or failed once."""
        waits = [asyncio.create_task(p.has_polled.wait()) for p in self._polling.values()]
        for late in (await asyncio.wait(waits, timeout=FIRST_ANSWER_S))[1] if waits else ():
            late.cancel()

    async def close(self) -> None:
        """Stop polling."""
        tasks = [polling.task for polling in self._polling.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _follow(self, watcher: Watcher, has_polled: asyncio.Event) -> None:
        try:
            while True:
                if watcher.is_due():
                    await watcher.poll()
                    await self._save()
                    has_polled.set()
                await asyncio.sleep(CHECK_S)
        finally:
            watcher.close()

    def _seen(self) -> list[Seen]:
        return [Seen(*key, polling.watcher.protected) for key, polling in self._polling.items()]

    async def _save(self) -> None:
        async with self._saving:
            if self._state_dir is None or (seen := self._seen()) == self._saved:
                return
            try:
                await asyncio.to_thread(save_seen, self._state_dir, seen)  # it waits for the disk
            except OSError as error:
                if not self._has_warned:
                    log.warning("cannot save the discovered VNFs", reason=str(error))
                self._has_warned = True
            else:
                self._saved, self._has_warned = seen, False
