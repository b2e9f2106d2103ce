"""The six functions of libpqos that we call, through ctypes.

From 4.3 to 6.x their structs have only gained fields at the end, for which zero is the earlier
behaviour. We pass one struct at a time, with zeros after it, so one layout fits all versions.
"""

import ctypes
from ctypes import Structure, byref, c_char, c_int, c_uint, c_uint64, c_void_p

_OS_INTERFACE = 1
_ROOM_FOR_LATER_FIELDS = ("later_fields", c_char * 64)


class _Config(Structure):
    _fields_ = (
        ("fd_log", c_int),
        ("callback_log", c_void_p),
        ("context_log", c_void_p),
        ("verbose", c_int),
        ("interface", c_int),
        _ROOM_FOR_LATER_FIELDS,
    )


class _CacheClass(Structure):
    _fields_ = (("class_id", c_uint), ("cdp", c_int), ("mask", c_uint64), _ROOM_FOR_LATER_FIELDS)


class _BandwidthClass(Structure):
    _fields_ = (("class_id", c_uint), ("mb_max", c_uint), ("ctrl", c_int), _ROOM_FOR_LATER_FIELDS)


class Native:
    """A loaded libpqos. Each method returns the library's code, which is 0 for success."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library

    def init(self, log_descriptor: int) -> int:
        """Start on the OS interface, with warnings and errors written to a file."""
        config = _Config(fd_log=log_descriptor, interface=_OS_INTERFACE)
        return int(self._library.pqos_init(byref(config)))

    def fini(self) -> int:
        """Shut down."""
        return int(self._library.pqos_fini())

    def set_mask(self, cos: int, domain: int, mask: int) -> int:
        """Set a class's ways, for code and data alike."""
        wanted = _CacheClass(class_id=cos, mask=mask)
        return int(self._library.pqos_l3ca_set(c_uint(domain), c_uint(1), byref(wanted)))

    def set_bandwidth(self, cos: int, domain: int, value: int) -> int:
        """Set a class's bandwidth limit."""
        wanted = _BandwidthClass(class_id=cos, mb_max=value)
        return int(self._library.pqos_mba_set(c_uint(domain), c_uint(1), byref(wanted), None))

    def move_cpu(self, cos: int, cpu: int) -> int:
        """Put a CPU in a class."""
        return int(self._library.pqos_alloc_assoc_set(c_uint(cpu), c_uint(cos)))

    def move_thread(self, cos: int, thread: int) -> int:
        """Put one thread in a class."""
        return int(self._library.pqos_alloc_assoc_set_pid(c_int(thread), c_uint(cos)))
