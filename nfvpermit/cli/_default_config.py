"""The config that commands use when `--config` is not given."""

import os
from pathlib import Path

from nfvpermit._common.errors import InputError

SYSTEM_CONFIG = Path("/etc/nfvpermit/nfvpermit.toml")
CONFIG_VARIABLE = "NFVPERMIT_CONFIG"


def default_config_path() -> Path:
    """Where the default config is, or would be."""
    return Path(os.environ.get(CONFIG_VARIABLE) or SYSTEM_CONFIG)


def find_config() -> Path | None:
    """The default config, if there is one and this user may read it."""
    path = default_config_path()
    return path if os.access(path, os.R_OK) else None


def require_config() -> Path:
    """The default config, for a command that cannot work without one."""
    path = default_config_path()
    if not os.path.lexists(path):
        raise InputError(
            f"there is no config at {path}; draft one with `nfvpermit init`, or give --config FILE"
        )
    return path
