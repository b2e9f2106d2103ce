"""A measuring command for a VNF on CPU 1 that reads its limits from a mock's resctrl.

    python simulated_vnf.py ROOT CALLS NOISE

Each call adds a line to the file CALLS. If CALLS.trouble exists, the tenth call and those after
it do what that file says: fail, hang or babble.
"""

import os
import random
import sys
import time

ROWS = [(2, 1, 10), (4, 2, 20), (4, 3, 10), (6, 3, 40), (6, 5, 20), (8, 5, 50), (10, 7, 60)]
GOOD_CALLS = 9


def throughput(ways, percent):
    return max(rate for rate, w, p in ROWS if w <= ways and p <= percent)


def _read(*parts):
    with open(os.sep.join(parts)) as file:  # noqa: PTH123, PTH118 (pathlib is slow to import)
        return file.read()


def _limits(resctrl):
    """Those of whichever group holds CPU 1, on L3 domain 0."""
    groups = (entry.path for entry in os.scandir(resctrl) if entry.name.startswith("nfvpermit-"))
    group = next((path for path in groups if _read(path, "cpus_list").strip() == "1"), resctrl)
    lines = (line.strip().split(":") for line in _read(group, "schemata").splitlines())
    first = {name: domains.split(";")[0].split("=")[1] for name, domains in lines}
    return int(first["L3"], 16).bit_count(), int(first.get("MB", 100))


def _main(root, calls, noise):
    with open(calls, "a") as log:  # noqa: PTH123
        print(os.getpid(), file=log)
    count = len(_read(calls).splitlines())
    if count > GOOD_CALLS and os.access(f"{calls}.trouble", os.F_OK):
        trouble = _read(f"{calls}.trouble")
        if trouble == "fail":
            sys.exit("the generator is down")
        time.sleep(120 if trouble == "hang" else 0)
        print("9.4 Gbits/sec")
    else:
        gbps = throughput(*_limits(f"{root}/sys/fs/resctrl"))
        print(gbps * random.Random(count).gauss(1, float(noise)))


if __name__ == "__main__":
    _main(*sys.argv[1:])
