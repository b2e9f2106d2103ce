"""The Prometheus endpoint. Only `families` imports prometheus_client, and only when it is on."""

from nfvpermit.daemon.metrics.server import MetricsServer
from nfvpermit.daemon.metrics.settings import MetricsSettings

__all__ = ["MetricsServer", "MetricsSettings"]
