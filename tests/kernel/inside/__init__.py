"""The code that runs in the guest. It is emulated, so it should do little and import less."""
