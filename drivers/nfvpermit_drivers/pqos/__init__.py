"""Cache and bandwidth control through Intel's libpqos."""

from collections.abc import Callable, Mapping

from nfvpermit_drivers.errors import DriverError
from nfvpermit_drivers.pqos.backend import PqosBackend
from nfvpermit_drivers.pqos.installation import pqos_problems, pqos_version
from nfvpermit_drivers.rdt import Backend

__all__ = ["open_pqos", "pqos_problems", "pqos_version"]


def open_pqos(classes: Mapping[str, int], remember: Callable[[dict[str, int]], None]) -> Backend:
    """This host, through libpqos, which is not initialised before `claim` or the first change.

    `classes` has the class of service that each VNF held in an earlier run. `remember` gets the
    new mapping before a class is first written, and after one is released.
    """
    if problems := pqos_problems():
        raise DriverError("\n".join(problems))
    return PqosBackend(classes, remember)
