"""`nfvpermit reset`: undo whatever a daemon or an experiment left."""

from pathlib import Path

from nfvpermit import HostError
from nfvpermit.cli._default_config import find_config
from nfvpermit.cli._options import Json, OptionalConfig, Root, command_app
from nfvpermit.cli._output import show, show_json
from nfvpermit.host.cpu.enforcer import reset_elements
from nfvpermit.host.settings import HostSettings, load_host_settings
from nfvpermit.host.site import Site, take_charge
from nfvpermit.host.undo import own_folder
from nfvpermit_drivers.errors import DriverError

app = command_app()


@app.command()
def reset(config: OptionalConfig = None, root: Root = None, as_json: Json = False) -> None:
    """Remove nfvpermit's groups and restore the host, also after a crash.

    Chain elements get their CPU shares and cores back too. Only `backend` and `state_dir` are
    read from the config, so other mistakes in it do no harm. Without --config and --root, the
    config is /etc/nfvpermit/nfvpermit.toml if that exists.

    \b
    Example:
      nfvpermit reset --config /etc/nfvpermit/nfvpermit.toml
    """
    site = Site.of(root)
    config = config or (find_config() if root is None else None)  # that one is the real host's
    settings = load_host_settings(config) if config else HostSettings()
    state_dir = site.state_dir(settings.state_dir, config.absolute().parent if config else Path())
    assert state_dir is not None
    undone = []
    if state_dir.is_dir():
        with own_folder(state_dir):
            undone += reset_elements(site.root, state_dir)
    try:
        if settings.backend != "none":
            with take_charge(site, settings.backend, state_dir, settings.pool) as enforcer:
                undone += enforcer.restore()
    except (HostError, DriverError) as error:
        raise HostError("\n".join([str(error), *(f"even so, {u}" for u in undone)])) from None
    if as_json:
        show_json({"undone": undone})
    else:
        show(*undone or ["Nothing to undo: nfvpermit has left nothing on this host."])
