"""The last step of a tick: build the status, and announce what changed."""
