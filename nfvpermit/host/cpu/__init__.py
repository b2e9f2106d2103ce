"""The CPU shares and cores of chain elements, through cgroups."""
