"""`nfvpermit scenario`."""

from nfvpermit.cli.scenario.command import app

__all__ = ["app"]
