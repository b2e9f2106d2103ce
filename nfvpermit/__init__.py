"""Keeps network functions that share a host within their SLAs.

The public Python names are those in the `__all__` of this package, of `client`, and of the four
job packages: `allocation`, `prediction`, `chains` and `simulation`. Everything else is private.
"""

from nfvpermit._common.errors import HostError, InputError, NfvpermitError

__all__ = ["HostError", "InputError", "NfvpermitError", "__version__"]

__version__ = "0.2.0"
