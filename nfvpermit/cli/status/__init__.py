"""`nfvpermit status`."""

from nfvpermit.cli.status.command import app

__all__ = ["app"]
