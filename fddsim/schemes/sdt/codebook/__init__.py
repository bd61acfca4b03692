"""Space-delay tracking: what both ends agree on. docs/reference/sdt-format.md states the format."""
