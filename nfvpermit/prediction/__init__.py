"""Predict: how fast a function runs beside others."""

__all__: list[str] = []
