"""Reading the `files` of a host description, with errors that name the entry."""

from collections.abc import Mapping

from nfvpermit_drivers.cpu_lists import parse_cpu_list, parse_cpu_mask

MAX_PATH_DEPTH = 6
MAX_RECORDED_GROUPS = 512
_FOLDERS = ("info", "mon_data", "mon_groups")
_FILES = ("cpus", "cpus_list", "mode", "schemata", "size", "tasks")


def bad_entry(path: str, problem: str) -> ValueError:
    """The error for one entry of `files`."""
    return ValueError(f"files[{path[:100]!r}]: {problem}")


def check_paths(files: Mapping[str, str]) -> None:
    """Refuse entries that no file system could hold."""
    for path, text in files.items():
        parts = path.split("/")
        if len(parts) > MAX_PATH_DEPTH or not path.isprintable() or {"", ".", ".."} & set(parts):
            raise bad_entry(path, "not a path below the resctrl root; write it as info/L3/cbm_mask")
        if not text.isascii():
            raise bad_entry(path, "holds a character that is not ASCII; copy the file again")
        for depth in range(1, len(parts)):
            if (folder := "/".join(parts[:depth])) in files:
                raise bad_entry(folder, f"is also the folder of {path}; remove one of them")
    for folder in _FOLDERS:
        if folder in files:
            raise bad_entry(folder, "is a folder in resctrl; give the files in it instead")
    for count, name in enumerate(group_names(files), start=1):
        if count > MAX_RECORDED_GROUPS:
            raise bad_entry(f"{name}/schemata", f"past the limit of {MAX_RECORDED_GROUPS} groups")
        if name in _FOLDERS + _FILES:
            raise bad_entry(f"{name}/schemata", f"{name} cannot be a group; rename it")


def number(
    files: Mapping[str, str],
    path: str,
    allowed: range,
    *,
    base: int = 10,
    default: int | None = None,
) -> int:
    """The number in a file, which may be left out if it has a default."""
    if path not in files:
        if default is None:
            raise bad_entry(path, "missing; copy it from the host")
        return default
    try:
        if (value := int(files[path], base)) in allowed:
            return value
    except ValueError:
        pass
    style, kind = ("x", "hex") if base == 16 else ("d", "whole")
    bounds = f"{allowed[0]:{style}} to {allowed[-1]:{style}}"
    raise bad_entry(path, f"{files[path].strip()[:40]!r} must be a {kind} number from {bounds}")


def group_cpus(files: Mapping[str, str], prefix: str) -> frozenset[int]:
    """The CPUs of the group whose files start with `prefix`."""
    for name, parse in (("cpus_list", parse_cpu_list), ("cpus", parse_cpu_mask)):
        if prefix + name in files:
            try:
                return parse(files[prefix + name])
            except ValueError as error:
                raise bad_entry(prefix + name, str(error)) from None
    return frozenset()


def group_names(files: Mapping[str, str]) -> list[str]:
    """The control groups that the host had beside the default one."""
    paths = (path.partition("/") for path in files)
    return [folder for folder, _, name in paths if name == "schemata"]
