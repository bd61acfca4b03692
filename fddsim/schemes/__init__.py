"""Feedback schemes: their interfaces, their registry, and one folder for each family."""
