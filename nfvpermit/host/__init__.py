"""Changes a host and undoes it. Knows nothing of the daemon, so experiments use it too."""
