"""`nfvpermit init`: a first config, from what is on the host."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from nfvpermit import HostError, InputError
from nfvpermit.cli._default_config import SYSTEM_CONFIG, default_config_path
from nfvpermit.cli._options import Json, Root, command_app
from nfvpermit.cli._output import show, show_json, warn
from nfvpermit.daemon.config.check import examine
from nfvpermit.daemon.discovery.draft import HOW_TO_LABEL, Draft, draft_config
from nfvpermit.host.site import Site

app = command_app()


@app.command()
def init(
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "--config",
            metavar="FILE",
            help=f"The file to write, or - to print it. Default: {SYSTEM_CONFIG}.",
        ),
    ] = None,
    root: Root = None,
    as_json: Json = False,
) -> None:
    """Look at this host, draft a config for it, and say what to do next. Overwrites nothing.

    It looks for hardware that can divide the cache (RDT), and for container runtimes, libvirt,
    DPDK applications and busy pinned processes. Run it as root, while the VNFs are running.

    \b
    Example:
      nfvpermit init
      nfvpermit init --out draft.toml
    """
    site, path = Site.of(root), out or default_config_path()
    is_printed = str(path) == "-"
    if is_printed and as_json:
        raise InputError("--out - and --json both print; drop one of the two")
    if not is_printed and os.path.lexists(path):
        raise _exists_already(path)
    draft = draft_config(site)
    if is_printed:
        print(draft.text, end="")
        return
    _create(path, draft.text)
    found = examine(path, site)
    # The steps say how to mount resctrl.
    problems = [p for p in found.problems if not (draft.needs_mount and "is not mounted" in p)]
    warnings = [*found.mistakes, *problems, *found.notes]
    steps = _next_steps(draft, path, root)
    if as_json:
        result = {"backend": draft.backend, "platforms": draft.platforms, "vnfs": draft.vnfs}
        show_json(
            {
                "config": str(path),
                **result,
                "facts": draft.facts,
                "warnings": warnings,
                "next": steps,
            }
        )
        return
    show(*draft.facts, f"Wrote {path}.")
    for warning in warnings:
        warn(warning)
    show("", "Next:", *(f"  {number}. {step}" for number, step in enumerate(steps, 1)))


def _exists_already(path: Path) -> InputError:
    return InputError(
        f"{path}: exists already, and init overwrites nothing; see a new draft with --out -, or "
        "save one with --out FILE"
    )


def _create(path: Path, text: str) -> None:
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True)
        file = path.open("x", encoding="utf-8")
    except FileExistsError:
        raise _exists_already(path) from None
    except PermissionError:
        raise HostError(f"{path}: permission denied; run as root, or give --out FILE") from None
    try:
        with file:
            file.write(text)
    except OSError:
        path.unlink()  # half a config would stop the next try
        raise


def _next_steps(draft: Draft, path: Path, root: Path | None) -> list[str]:
    steps = []
    if not draft.platforms and not draft.vnfs:
        steps.append(f"Add a [[vnf]] to {path}, or start your platform and draft a new config.")
    if path.absolute() == SYSTEM_CONFIG and root is None:
        mounts = ", which also mounts resctrl" if draft.needs_mount else ""
        steps.append(f"Start the daemon{mounts}: systemctl enable --now nfvpermit")
    else:
        if draft.needs_mount:
            steps.append("Mount resctrl: mount -t resctrl resctrl /sys/fs/resctrl")
        options = ["--config", str(path), *(["--root", str(root)] if root else [])]
        steps.append(f"Start the daemon: nfvpermit run {shlex.join(options)}")
    for number, platform in enumerate(dict.fromkeys(draft.platforms)):
        steps.append(f"{'Or' if number else 'Label a workload'}: {HOW_TO_LABEL[platform]}")
    return [*steps, "See what each VNF holds: nfvpermit status"]
