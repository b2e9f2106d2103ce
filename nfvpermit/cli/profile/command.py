"""`nfvpermit profile`: the experiments that measure a VNF or a chain element."""

from nfvpermit.cli._options import command_app
from nfvpermit.cli.profile.cpu import cpu
from nfvpermit.cli.profile.model import model
from nfvpermit.cli.profile.table import table

app = command_app(
    """Measure what a VNF or a chain element needs.

    \b
    Example:
      nfvpermit profile model configs/profiling/flow-table.toml --simulate --out simulated
    """
)
app.command()(table)
app.command()(model)
app.command()(cpu)
