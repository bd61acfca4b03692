"""True channels: TR 38.901, Rayleigh fading and users' files."""
