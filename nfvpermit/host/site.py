"""Which host a command works on, and taking charge of it."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import structlog

from nfvpermit._common.errors import HostError, InputError
from nfvpermit.host.cache.enforcer import CacheEnforcer
from nfvpermit.host.cache.state import CacheUndo, open_cache_undo
from nfvpermit.host.settings import PoolSettings
from nfvpermit.host.undo import DEFAULT_STATE_DIR, own_folder
from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.pqos import open_pqos
from nfvpermit_drivers.rdt import Backend
from nfvpermit_drivers.resctrl import open_resctrl

REAL_ROOT = Path("/")
_FALLBACK_MOCK = "xeon-11way"

log = structlog.get_logger()


@dataclass(frozen=True)
class Site:
    """The real host, a tree under `--root`, or the mock of a dry run."""

    root: Path = REAL_ROOT
    dry_run: bool = False
    mock_host: str | None = None

    @classmethod
    def of(cls, root: Path | None, dry_run: bool = False, mock_host: str | None = None) -> "Site":
        """The site that a command's options name."""
        if mock_host is not None and not dry_run:
            raise InputError("--host chooses the mock of a dry run; add --dry-run, or drop --host")
        if root is not None and not root.is_dir():
            raise InputError(f"--root {root}: no such folder; give the one that the mock serves")
        return cls(REAL_ROOT if root is None else root.resolve(), dry_run, mock_host)

    def state_dir(self, configured: str | None, folder: Path) -> Path | None:
        """Where state is kept. A mock's stays under its root, apart from the real host's."""
        if self.dry_run:
            return None
        if configured is not None:
            return folder / configured
        return self.root / DEFAULT_STATE_DIR.relative_to(REAL_ROOT)


@contextmanager
def take_charge(
    site: Site,
    backend_name: Literal["resctrl", "pqos"],
    state_dir: Path | None,
    reserved: PoolSettings,
) -> Iterator[CacheEnforcer]:
    """Become the host's only manager. Nothing of ours is written until the enforcer is used."""
    with ExitStack() as stack:
        # A host that cannot do the job is refused before even the state folder is made.
        backend = None
        if site.dry_run or backend_name == "resctrl":
            backend = stack.enter_context(closing(open_direct(site)))
            backend.claim()
        if state_dir is not None:
            stack.enter_context(own_folder(state_dir))
        undo = open_cache_undo(state_dir, site.root, backend_name)
        if undo.record.backend != backend_name:
            raise HostError(
                f"the {undo.record.backend} backend still holds this host; run nfvpermit reset "
                f'with backend = "{undo.record.backend}" before changing to {backend_name}'
            )
        if backend is None:
            backend = stack.enter_context(closing(_open_pqos(site, undo)))
            backend.claim()
        yield CacheEnforcer(backend, undo, reserved)


def _open_pqos(site: Site, undo: CacheUndo) -> Backend:
    if site.root != REAL_ROOT:
        raise InputError('libpqos works on the real /sys only; drop --root, or use "resctrl"')
    return open_pqos(undo.record.classes, lambda classes: undo.update(classes=classes))


def open_direct(site: Site) -> Backend:
    """The resctrl driver, on the site's files or on a dry run's mock. Opening changes nothing."""
    if not site.dry_run:
        return open_resctrl(site.root)
    # Only a dry run pays for importing the mock.
    from nfvpermit.host.host_files import load_host
    from nfvpermit_drivers.mock import MockHost, describe_host, open_mock

    try:
        description = load_host(site.mock_host) if site.mock_host else describe_host(site.root)
    except DriverError as error:
        cause = str(error).partition(";")[0]  # its remedy is for a real run
        log.info("rehearsing on a bundled host", host=_FALLBACK_MOCK, reason=cause)
        description = load_host(_FALLBACK_MOCK)
    mock = MockHost(description)
    mock.after_change = lambda operation, path, text: log.info(
        f"would {operation}", path=path, **({"text": text.strip()} if text else {})
    )
    return open_mock(mock)
