"""The one error that drivers raise."""


class DriverError(Exception):
    """The host refused, or lacks something. The message gives the reason and the remedy."""

    def __init__(self, message: str, errno: int | None = None) -> None:
        super().__init__(message)
        self.errno = errno


class NotMounted(DriverError):
    """resctrl is not mounted, so no group or setting of an earlier mount is left."""
