"""The programs that start and manage workloads."""
