"""The modular reports of Liao et al.: a wideband basis, and coordinates in it per subband."""
