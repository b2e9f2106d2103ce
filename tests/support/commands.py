"""The whole tree of commands, for the tests that hold them to one standard."""

from importlib import import_module

import typer

from nfvpermit.cli.app import COMMANDS


def all_commands():
    """Each command and subcommand by its words, such as "model train"."""
    found = {}
    for name in COMMANDS:
        found[name] = typer.main.get_command(import_module(f"nfvpermit.cli.{name}").app)
        found |= {f"{name} {sub}": c for sub, c in getattr(found[name], "commands", {}).items()}
    return found
