"""The config file: its keys, reading it, and checking it against a host."""
