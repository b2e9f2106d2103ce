"""Finds VNFs on container runtimes and hypervisors, and lists them for the roster."""

from nfvpermit.daemon.discovery.examination import examine_platforms
from nfvpermit.daemon.discovery.provider import Discovery
from nfvpermit.daemon.discovery.watcher import load_drivers

__all__ = ["Discovery", "examine_platforms", "load_drivers"]
