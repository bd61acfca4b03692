"""Binds a scheme's name to its options, layout, encoder and decoder."""
