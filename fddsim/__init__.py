"""fddsim."""
