"""The running daemon: it joins the jobs to the drivers. Private; use the client."""

__all__: list[str] = []
