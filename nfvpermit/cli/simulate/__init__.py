"""`nfvpermit simulate`."""

from nfvpermit.cli.simulate.command import app

__all__ = ["app"]
