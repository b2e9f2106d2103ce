"""`nfvpermit learnt`."""

from nfvpermit.cli.learnt.command import app

__all__ = ["app"]
