"""A model of the kernel's resctrl that refuses what the kernel refuses."""

from nfvpermit_drivers.mock.capture import describe_host
from nfvpermit_drivers.mock.description import HostDescription
from nfvpermit_drivers.mock.host import MockHost
from nfvpermit_drivers.mock.in_process import open_mock
from nfvpermit_drivers.mock.synthetic import BUNDLED_HOSTS, bundled_host, synthetic_host

__all__ = [
    "BUNDLED_HOSTS",
    "HostDescription",
    "MockHost",
    "bundled_host",
    "describe_host",
    "open_mock",
    "synthetic_host",
]
