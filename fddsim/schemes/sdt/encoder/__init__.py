"""The UE's search for the reports of space-delay tracking."""
