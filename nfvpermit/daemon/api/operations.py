"""What the rest of the daemon gives the API: operations, and a way to refuse a request."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from nfvpermit._common.errors import NfvpermitError


@dataclass(frozen=True)
class Operation:
    """One `op` of the API.

    `handler` gets the message, less `op`, `v` and `id`, as a `request`. It returns a struct or a
    dict, or an awaitable of one. It runs on the control loop, so it must return or yield within
    about a millisecond. An InputError is answered as "bad_request", a HostError or DriverError as
    "failed", and a Refusal with its own code. Read-only keys may not call one that `changes`.
    """

    request: type[msgspec.Struct]
    handler: Callable[[Any], object]
    changes: bool = False


class NoFields(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The request of an operation that takes nothing."""


class Refusal(NfvpermitError):
    """An error reply with a code of its own."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
