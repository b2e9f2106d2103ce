"""Predict: how fast a function runs beside others."""

from nfvpermit.prediction._inputs import Traffic

__all__ = ["Traffic"]
