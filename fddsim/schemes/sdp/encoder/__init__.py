"""The UE's search for a space-delay pursuit report."""
