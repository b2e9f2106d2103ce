"""Lets a failure end one step of a tick. To exit would cost every VNF its isolation."""

from collections import Counter
from typing import Self

import structlog

from nfvpermit.daemon.api.counts import is_worth_logging
from nfvpermit_drivers.errors import DriverError

log = structlog.get_logger()


class Steps:
    """Use it as `with step("name"):`, one step after another. It counts failures in `errors`."""

    def __init__(self, errors: Counter[str]) -> None:
        self._errors = errors
        self._failures: list[str] = []
        self._name = ""
        self._bugs = 0

    def of(self, failures: list[str]) -> Self:
        """Begin a tick, whose failures are added to this list as warnings."""
        self._failures = failures
        return self

    def __call__(self, name: str) -> Self:
        self._name = name
        return self

    def __enter__(self) -> None:
        return

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> bool:
        if not isinstance(error, Exception):
            return False
        self._errors[self._name] += 1
        if isinstance(error, DriverError):
            self._failures.append(str(error))
            return True
        self._bugs += 1
        if is_worth_logging(self._bugs):
            log.error("a step failed", step=self._name, times=self._bugs, exc_info=error)
        cause = f"{type(error).__name__}: {error}"
        self._failures.append(f"a step of the tick failed ({self._name}; {cause}); see the log")
        return True
