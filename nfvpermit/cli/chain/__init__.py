"""`nfvpermit chain`."""

from nfvpermit.cli.chain.command import app

__all__ = ["app"]
