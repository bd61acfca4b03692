"""The modular schemes of Liao et al., arXiv:2303.13264."""
