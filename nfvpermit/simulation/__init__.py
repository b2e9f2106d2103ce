"""Simulate: what latency a deployment will have."""

__all__: list[str] = []
