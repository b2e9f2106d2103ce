"""Where this installation keeps the manual, the example configs and the systemd units."""

from importlib.metadata import distribution
from pathlib import Path
from typing import NamedTuple

import nfvpermit
from nfvpermit import HostError

_IN_A_WHEEL = ("share", "nfvpermit", "systemd", "nfvpermit.service")


class Installation(NamedTuple):
    """`files` holds docs/, configs/ and systemd/. `command` is None in a checkout."""

    files: Path
    command: Path | None

    @property
    def manual(self) -> Path:
        """The manual's first page."""
        return self.files / "docs/README.md"


def find_installation() -> Installation:
    """The checkout that this code runs from, or else the files that came with the wheel."""
    checkout = Path(nfvpermit.__file__).parents[1]
    if all((checkout / name).exists() for name in ("pyproject.toml", "configs", "systemd")):
        return Installation(checkout, None)
    for file in distribution("nfvpermit").files or ():
        if file.parts[-len(_IN_A_WHEEL) :] == _IN_A_WHEEL:
            files = Path(file.locate()).resolve().parents[1]
            return Installation(files, files.parents[1] / "bin/nfvpermit")
    raise HostError("this installation has no share/nfvpermit folder; install nfvpermit again")
