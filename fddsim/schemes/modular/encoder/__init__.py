"""The searches for the modular reports of Liao et al."""
