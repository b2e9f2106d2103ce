"""The files outside resctrl that tell of a mock host: its CPUs and its mount table."""

from nfvpermit_drivers.cpu_lists import format_cpu_list
from nfvpermit_drivers.mock.hardware import Hardware
from nfvpermit_drivers.resctrl.mount import USUAL_PLACE
from nfvpermit_drivers.topology import CPU_FOLDER, ONLINE_FILE

NODE_FOLDER = "/sys/devices/system/node"


def system_files(hardware: Hardware, online: frozenset[int]) -> dict[str, str]:
    """Their text by absolute path. Each L3 domain is shown as a socket."""
    files = {
        "/proc/mounts": f"resctrl {USUAL_PLACE} resctrl {hardware.mount_options} 0 0",
        f"{CPU_FOLDER}/possible": f"0-{max(hardware.cpus)}",
        f"{CPU_FOLDER}/present": format_cpu_list(hardware.cpus),
        ONLINE_FILE: format_cpu_list(online),
    }
    by_node = (r.domains for r in hardware.resources.values() if hardware.counts_nodes(r))
    nodes = {node for ids in by_node for node in ids} | hardware.node_cpus.keys()
    files[f"{NODE_FOLDER}/online"] = format_cpu_list(nodes)
    for node in nodes:
        local = hardware.node_cpus.get(node, frozenset()) & online
        files[f"{NODE_FOLDER}/node{node}/cpulist"] = cpu_list = format_cpu_list(local)
        files.update({f"{CPU_FOLDER}/cpu{cpu}/node{node}/cpulist": cpu_list for cpu in local})
    l2_ids = _l2_ids(hardware)
    for socket, (domain, cpus) in enumerate(hardware.l3_cpus.items()):
        sharing = format_cpu_list(cpus & online)
        for cpu in cpus & online:
            siblings = hardware.siblings(cpu)
            entries = {
                "topology/physical_package_id": socket,
                "topology/core_id": siblings[0],
                "topology/thread_siblings_list": format_cpu_list(online.intersection(siblings)),
                "cache/index2/level": 2,
                "cache/index2/id": l2_ids[siblings[0]],
                "cache/index3/level": 3,
                "cache/index3/id": domain,
                "cache/index3/size": f"{hardware.l3_bytes // 1024}K",
                "cache/index3/shared_cpu_list": sharing,
            }
            files.update({f"{CPU_FOLDER}/cpu{cpu}/{name}": str(v) for name, v in entries.items()})
    return {path: text + "\n" for path, text in files.items()}


def _l2_ids(hardware: Hardware) -> dict[int, int]:
    """Each core's L2 id, by its first CPU. libpqos needs them to be those of the schemata."""
    in_order = (cpu for cpus in hardware.l3_cpus.values() for cpu in sorted(cpus))
    cores = list(dict.fromkeys(hardware.siblings(cpu)[0] for cpu in in_order))
    ids = next((cache.domains for cache in hardware.caches if cache.level == "L2"), cores)
    return {core: ids[index * len(ids) // len(cores)] for index, core in enumerate(cores)}


def folder_index(paths: list[str]) -> dict[str, list[str]]:
    """The names in each folder that these files imply; the top folder is ""."""
    index: dict[str, dict[str, None]] = {"": {}}
    for path in paths:
        while path:
            path, _, name = path.rpartition("/")
            known = path in index
            index.setdefault(path, {})[name] = None
            if known:
                break
    return {folder: sorted(names) for folder, names in index.items()}
