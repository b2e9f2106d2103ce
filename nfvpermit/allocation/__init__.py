"""Allocate: which cache ways and memory bandwidth each VNF gets."""

__all__: list[str] = []
