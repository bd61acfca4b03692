"""Uplink control information (UCI) on the air: TS 38.212's codes, a link, and its error curves."""
