"""A real process, and a mock host on which any process has one L3 domain."""

import os
import subprocess
from contextlib import contextmanager

from nfvpermit_drivers.mock import synthetic_host


def one_domain():
    return synthetic_host(domains=1, cpus_per_domain=max(os.cpu_count(), 8))


@contextmanager
def sleeper():
    with subprocess.Popen(["sleep", "600"]) as process:
        try:
            yield process.pid
        finally:
            process.kill()
