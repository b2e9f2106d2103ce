"""Consolidate: which chain elements share a core."""

__all__: list[str] = []
