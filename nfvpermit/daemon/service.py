"""The daemon's life: start, tick on a monotonic clock, reload between ticks, and stop."""

import asyncio
import gc
import os
import signal
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
import structlog

from nfvpermit._common.errors import HostError, InputError, NfvpermitError
from nfvpermit.daemon.api.handlers import operations
from nfvpermit.daemon.api.server import ApiServer
from nfvpermit.daemon.config.loading import Config, load_config
from nfvpermit.daemon.config.settings import Settings
from nfvpermit.daemon.metrics import MetricsServer
from nfvpermit.daemon.report.announcer import Announcer
from nfvpermit.daemon.status import Status
from nfvpermit.daemon.tick import Controller
from nfvpermit.host.site import Site, take_charge
from nfvpermit.host.undo import own_folder
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.platforms.sd_notify import Notifier

if TYPE_CHECKING:
    from nfvpermit.daemon.discovery import Discovery

# Counters need two readings for a rate; this is the longest that the first tick waits for it.
_FIRST_SPAN_S = 0.2
_RELOAD_REFUSED = "reload refused; the old config is still running"

log = structlog.get_logger()


class Daemon:
    """One run of the daemon."""

    def __init__(self, config: Config, site: Site) -> None:
        self._first_config = config
        self._site = site
        self._state_dir = site.state_dir(config.settings.state_dir, config.folder)
        self._owns_state_dir = False
        self._notifier = Notifier(os.environ)
        self._resources = AsyncExitStack()
        self._has_started = self._is_stopping = False
        self._due = 0.0
        self._woken = asyncio.Event()  # to stop, or because the next tick is due sooner
        self._has_ticked = asyncio.Event()
        self._between_ticks = asyncio.Lock()
        self._one_reload = asyncio.Lock()
        self._reloads: set[asyncio.Task[object]] = set()
        self._discovery: Discovery | None = None
        self._announcer = Announcer(lambda event: self._api.publish(event))

    async def run(
        self, ticks: int | None = None, on_tick: Callable[[Status], None] | None = None
    ) -> None:
        """Run until SIGTERM or SIGINT, or for so many ticks."""
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self._stop)
        loop.add_signal_handler(signal.SIGINT, self._stop)
        loop.add_signal_handler(signal.SIGHUP, self._reload_soon)
        async with self._resources:
            try:
                await self._start(self._first_config)
                self._has_started = True
                gc.freeze()  # a collection that walked every imported module would hold up a tick
                await self._loop(ticks, on_tick)
            finally:
                self._stop()

    async def reload(self) -> dict[str, object]:
        """Take up the config file as it is now, or leave the old config running and say why."""
        await self._has_ticked.wait()
        async with self._one_reload:
            self._refuse_if_stopping()
            self._notifier.reloading()
            try:
                # A long trace takes seconds to read, during which the ticks must go on.
                config = await asyncio.to_thread(
                    _read_again, self._controller.config.path, self._site
                )
                async with self._between_ticks:
                    self._refuse_if_stopping()
                    return await self._take_up(config)
            except (NfvpermitError, DriverError) as error:
                self._controller.reporter.errors["reload"] += 1
                log.error(_RELOAD_REFUSED, reason=str(error))
                cause = str(error).splitlines()[0]
                self._controller.reporter.refused_reload = f"{_RELOAD_REFUSED}: {cause}"
                raise
            finally:
                self._notifier.ready()

    async def _start(self, config: Config) -> None:
        settings, enforcer = config.settings, None
        if settings.backend != "none":
            enforcer = self._resources.enter_context(
                take_charge(self._site, settings.backend, self._state_dir, settings.pool)
            )
            self._owns_state_dir = True
        self._own_state_dir_if_needed(settings)
        self._controller = Controller(
            config, self._site, enforcer, self._state_dir, self._announcer
        )
        self._resources.callback(self._finish)
        _load_discovery(config)
        if discovery := self._follow_platforms(config):
            await discovery.first_answers()
        self._controller.configure(config)
        served = operations(self._controller, self._first_status, self.reload)
        self._api = ApiServer(settings.api, config.folder, served)
        listening = await self._serve(self._api, is_optional=settings.api.endpoint is None)
        metrics = MetricsServer(settings.metrics, lambda: self._controller.status, self._api.counts)
        await self._serve(metrics, is_optional=True)
        log.info(
            "started",
            config=str(config.path),
            backend=settings.backend,
            policy=settings.policy,
            vnfs=len(self._controller.roster.vnfs),
            endpoint=self._api.endpoint if listening else None,
            dry_run=self._site.dry_run,
        )

    def _follow_platforms(self, config: Config) -> "Discovery | None":
        """Take up the `[[discover]]` sections, if there have ever been any."""
        if self._discovery is None and config.settings.discover:
            from nfvpermit.daemon.discovery import Discovery

            state_dir = self._state_dir if self._owns_state_dir else None
            self._discovery = Discovery(self._site.root, state_dir)
            self._resources.push_async_callback(self._discovery.close)
        if self._discovery is not None:
            self._discovery.configure(config)
            self._controller.providers = [*self._discovery.providers]
        return self._discovery

    async def _serve(self, server: ApiServer | MetricsServer, *, is_optional: bool) -> bool:
        """Start a server. In a dry run, carry on if an optional one cannot bind."""
        try:
            await self._resources.enter_async_context(server)
        except HostError as error:
            if not (is_optional and self._site.dry_run):
                raise
            log.warning("the dry run goes on without a server", reason=str(error))
            return False
        return True

    async def _loop(self, ticks: int | None, on_tick: Callable[[Status], None] | None) -> None:
        controller = self._controller
        await controller.ingress.prime()
        self._due = time.monotonic() + min(controller.config.settings.interval, _FIRST_SPAN_S)
        while await self._wait_until_due():
            async with self._between_ticks:
                status = await controller.tick(self._due)
            self._notifier.status(_headline(status))
            if not self._has_ticked.is_set():
                self._has_ticked.set()
                self._notifier.ready()
            if on_tick:
                on_tick(status)
            if status.tick == ticks:
                return
            self._due += status.interval_s
            if self._due < (now := time.monotonic()):
                # Start the schedule afresh: a burst of catching up would sample nothing new.
                controller.reporter.counts["late_ticks"] += 1
                self._due = now + status.interval_s

    async def _wait_until_due(self) -> bool:
        """Sleep, feeding the watchdog however long the interval is; False if told to stop."""
        longest_nap = (self._notifier.watchdog_interval_s or float("inf")) / 3
        while not self._is_stopping:
            self._notifier.watchdog()
            if (left := self._due - time.monotonic()) <= 0:
                return True
            self._woken.clear()
            alarm = asyncio.get_running_loop().call_later(min(left, longest_nap), self._woken.set)
            await self._woken.wait()
            alarm.cancel()
        return False

    def _stop(self) -> None:
        self._is_stopping = True
        self._woken.set()

    async def _first_status(self) -> Status:
        await self._has_ticked.wait()
        assert self._controller.status is not None
        return self._controller.status

    def _reload_soon(self) -> None:
        async def reload_quietly() -> None:
            with suppress(NfvpermitError, DriverError):  # already logged
                await self.reload()

        task = asyncio.create_task(reload_quietly())
        self._reloads.add(task)
        task.add_done_callback(self._reloads.discard)

    def _refuse_if_stopping(self) -> None:
        if self._is_stopping:
            raise HostError("the daemon is stopping; its next start will read the config")

    async def _take_up(self, new: Config) -> dict[str, object]:
        old = self._controller.config
        if keys := _needing_restart(old.settings, new.settings):
            raise InputError(
                *(
                    f"{new.path}: {key}: a reload cannot change it; restart the daemon"
                    for key in keys
                )
            )
        self._own_state_dir_if_needed(new.settings)
        self._controller.configure(new)
        self._follow_platforms(new)
        self._api.update_access(new.settings.api)
        await self._controller.ingress.prime()
        self._due = min(self._due, time.monotonic() + new.settings.interval)
        self._woken.set()
        self._controller.reporter.counts["reloads"] += 1
        self._controller.reporter.refused_reload = None
        before, after = [vnf.name for vnf in old.vnfs], [vnf.name for vnf in new.vnfs]
        changes: dict[str, object] = {
            "policy": new.settings.policy,
            "added": [name for name in after if name not in before],
            "removed": [name for name in before if name not in after],
        }
        self._announcer.announce("reload", None, f"read {new.path} again", changes)
        return changes

    def _own_state_dir_if_needed(self, settings: Settings) -> None:
        if settings.scheduler.enabled and self._state_dir and not self._owns_state_dir:
            self._resources.enter_context(own_folder(self._state_dir))
            self._owns_state_dir = True

    def _finish(self) -> None:
        self._notifier.stopping()
        # A start that failed leaves an earlier run's groups alone, for the next start to adopt.
        restore = self._has_started and self._controller.config.settings.on_exit == "restore"
        undone = self._controller.close(restore=restore)
        if self._has_started:
            log.info("stopped", ticks=self._announcer.tick, restored=undone)


def _read_again(path: Path, site: Site) -> Config:
    config = load_config(path, site=site)
    _load_discovery(config)
    return config


def _load_discovery(config: Config) -> None:
    """A daemon that discovers nothing imports none of it."""
    if config.settings.discover:
        from nfvpermit.daemon.discovery import load_drivers

        load_drivers(config)


def _needing_restart(old: Settings, new: Settings) -> list[str]:
    keys = [k for k in ("backend", "state_dir", "metrics") if getattr(old, k) != getattr(new, k)]
    before, after = msgspec.structs.asdict(old.api), msgspec.structs.asdict(new.api)
    return keys + [f"api.{key}" for key in before if key != "client" and before[key] != after[key]]


def _headline(status: Status) -> str:
    if status.backend == "none":
        return f"watching {len(status.vnfs)} VNFs and {len(status.elements)} elements"
    met = sum(bool(vnf.sla_met) for vnf in status.vnfs)
    return f"{met} of {len(status.vnfs)} VNFs within their SLA"
