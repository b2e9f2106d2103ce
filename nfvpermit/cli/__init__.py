"""The commands: each module parses, calls and prints. Private; run `nfvpermit`."""

__all__: list[str] = []
