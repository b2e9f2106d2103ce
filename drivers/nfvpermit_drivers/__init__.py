"""Everything that touches the host. Private to nfvpermit, and ignorant of its policies."""

__all__: list[str] = []
