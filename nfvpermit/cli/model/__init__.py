"""`nfvpermit model`."""

from nfvpermit.cli.model.command import app

__all__ = ["app"]
