"""Experiments that measure tables, curves and training data. Private; run `nfvpermit profile`."""

__all__: list[str] = []
