"""One look at the platforms from outside a daemon, for `check` and `init`."""

import asyncio
from pathlib import Path
from typing import NamedTuple

from nfvpermit.daemon.config.discover import DiscoverSettings
from nfvpermit.daemon.config.loading import Config
from nfvpermit.daemon.discovery.watcher import Watcher
from nfvpermit.daemon.ingress import host_problems
from nfvpermit.daemon.roster import Roster, merge


class Survey(NamedTuple):
    """What one platform holds. With a `problem`, the roster is empty."""

    path: Path
    roster: Roster
    problem: str | None


class PlatformFindings(NamedTuple):
    """For `check`. A tenant's mistake is only a note, since the host can serve the config."""

    problems: list[str]
    notes: list[str]
    facts: list[str]


def survey(section: DiscoverSettings, config: Config, root: Path) -> Survey:
    """Ask a platform once."""
    watcher = Watcher(section, config, root)

    async def poll_once() -> None:
        try:
            await watcher.poll()
        finally:
            watcher.close()

    asyncio.run(poll_once())
    return Survey(watcher.path, Roster() if watcher.problem else watcher.roster, watcher.problem)


def examine_platforms(config: Config, root: Path) -> PlatformFindings:
    """Ask every `[[discover]]` platform, and read each VNF's ingress once."""
    found, rosters = PlatformFindings([], [], []), [config.roster]
    for section in config.settings.discover:
        path, roster, problem = survey(section, config, root)
        if problem:
            found.problems.append(problem)
            continue
        rosters.append(roster)
        names = ", ".join(vnf.name for vnf in roster.vnfs) or "none yet"
        found.facts.append(f"VNFs on {section.platform} at {path}: {names}.")
        if section.platform == "cri" and section.namespaces is None:
            found.notes.append(
                "pods of every namespace may claim cache; set `namespaces` in [[discover]]"
            )
        found.notes.extend(
            f"{vnf.name}: {unreadable}"
            for vnf in roster.vnfs
            if vnf.ingress
            for unreadable in host_problems(vnf.ingress, config.folder)
        )
    found.notes.extend(merge(rosters).refusals)
    return found
