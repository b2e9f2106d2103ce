"""What every part shares: errors, the one reader of each file format, and safe output."""

__all__: list[str] = []
