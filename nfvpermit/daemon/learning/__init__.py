"""The learn step of a tick, and the file that keeps what was learnt."""
