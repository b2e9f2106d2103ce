"""CoCo's scheduler, live: chain elements that share a core each get the CPU that they need."""

from nfvpermit.daemon.scheduler.host_check import host_problems
from nfvpermit.daemon.scheduler.scheduler import ElementScheduler
from nfvpermit.daemon.scheduler.settings import SchedulerSettings

__all__ = ["ElementScheduler", "SchedulerSettings", "host_problems"]
