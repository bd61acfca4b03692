"""Space-delay pursuit: what both ends agree on. docs/reference/sdp-format.md states the format."""
