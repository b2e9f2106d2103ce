"""`nfvpermit replay`: score allocation policies on a traffic trace."""

from nfvpermit.cli.replay.command import app

__all__ = ["app"]
