"""Space-delay tracking: what both ends agree on. docs/sdt-format.md states the format."""
