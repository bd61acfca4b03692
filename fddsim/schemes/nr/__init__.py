"""The CSI reports of 5G NR (TS 38.214 5.2.2.2)."""
