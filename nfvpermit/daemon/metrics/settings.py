"""The `[metrics]` section of the config."""

from typing import Annotated

from msgspec import Meta, Struct

from nfvpermit._common.endpoints import Tcp, parse_host_and_port
from nfvpermit._common.errors import InputError
from nfvpermit._common.schema import Problem
from nfvpermit.daemon.api.settings import check_listening_host

DEFAULT_LISTEN = "127.0.0.1:9477"


class MetricsSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[metrics]` section."""

    enabled: bool | None = None
    listen: Annotated[str, Meta(min_length=1, max_length=100)] | None = None

    @property
    def is_on(self) -> bool:
        """Giving `listen` is enough, unless `enabled` is false."""
        return self.listen is not None if self.enabled is None else self.enabled

    def address(self) -> Tcp:
        """Where to listen. Raises InputError."""
        address = parse_host_and_port(self.listen or DEFAULT_LISTEN)
        check_listening_host(address)
        return address

    def problems(self) -> list[Problem]:
        """Every mistake, with key paths that start inside the section."""
        try:
            self.address()
        except InputError as error:
            return [Problem(("listen",), str(error))]
        return []
