"""`nfvpermit record`: save a running daemon's rates as a trace."""

from nfvpermit.cli.record.command import app

__all__ = ["app"]
