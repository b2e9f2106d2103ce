"""Boots a stock Debian kernel that believes it has RDT; see docs/background/kernel-tests.md."""
