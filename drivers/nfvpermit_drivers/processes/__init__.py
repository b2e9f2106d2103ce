"""Processes, their threads and cgroups, and what they cost the hardware."""
