"""Encoders for the 5G NR codebooks. The standard leaves these searches to the UE."""
