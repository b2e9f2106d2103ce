"""What resctrl's files read last, for as long as nobody has written to any of them."""

import time

from nfvpermit_drivers.folder_watch import Change, FolderWatch
from nfvpermit_drivers.resctrl.mount import Mount

# What the kernel does unasked, as when a CPU goes offline and returns, raises no event.
MAX_AGE_S = 3.0
MAX_AGE_TICKS = 3


class RecentReads:
    """Spares a quiet tick its reads. Without a watch, it reads every time.

    It suits only files that change by being written: not `tasks`, and not counters.
    """

    def __init__(self, mount: Mount, watch: FolderWatch | None) -> None:
        self._mount = mount
        self._watch = watch
        self._texts: dict[str, str] = {}
        self._groups: list[str] = []
        self._expiry = 0.0
        self._ticks = 0
        self._commands = mount.commands

    def control_groups(self) -> list[str]:
        """As `Mount.control_groups`."""
        return self._groups if self._catch_up() else self._mount.control_groups()

    def read(self, path: str) -> str:
        """As `Mount.read`."""
        if not self._catch_up():
            return self._mount.read(path)
        if path not in self._texts:
            self._texts[path] = self._mount.read(path)
        return self._texts[path]

    def age(self) -> None:
        """Note that another tick has begun."""
        self._ticks += 1

    def forget(self) -> None:
        """Read everything afresh."""
        self._expiry = 0.0

    def close(self) -> None:
        """Stop watching, and so remembering."""
        if self._watch:
            self._watch.close()
            self._watch = None

    def _catch_up(self) -> bool:
        """Drop what may have changed, and say whether the rest can be trusted."""
        if self._watch is None:
            return False
        change, now = self._watch.poll(), time.monotonic()
        is_old = now >= self._expiry or self._ticks >= MAX_AGE_TICKS
        if is_old or change is Change.FOLDERS or self._commands != self._mount.commands:
            self.forget()
            self._texts.clear()
            if not self._watch_every_group(self._watch):
                return False
            self._expiry, self._ticks, self._commands = now + MAX_AGE_S, 0, self._mount.commands
        elif change is Change.FILES:
            self._texts.clear()  # all of them: a write to one group may take CPUs from another
        return True

    def _watch_every_group(self, watch: FolderWatch) -> bool:
        try:
            watch.add(self._mount.place)
            self._groups = self._mount.control_groups()
            for group in self._groups:
                watch.add(f"{self._mount.place}/{group}")
        except OSError:  # a group has just gone, or the user's watches are used up
            return False
        return True
