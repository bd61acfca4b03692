"""Space-delay pursuit: what both ends agree on. docs/sdp.md states the format."""
