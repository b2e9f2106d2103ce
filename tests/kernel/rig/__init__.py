"""Boots a stock Debian kernel that believes it has RDT. docs/kernel-tests.md says how."""
