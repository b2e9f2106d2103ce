"""`nfvpermit profile`."""

from nfvpermit.cli.profile.command import app

__all__ = ["app"]
