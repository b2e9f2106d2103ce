"""`nfvpermit scenario`: build and tune scenario files."""

from nfvpermit.cli._options import command_app
from nfvpermit.cli.scenario.limits import limits
from nfvpermit.cli.scenario.parts import cache, chain, endpoint

app = command_app(
    """Build and tune the scenario files that `nfvpermit simulate` reads.

    \b
    Example:
      nfvpermit scenario limits configs/simulation/minimal.json --target-ms 25
    """
)
app.command()(endpoint)
app.command()(chain)
app.command()(cache)
app.command()(limits)
