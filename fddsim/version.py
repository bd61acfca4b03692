"""The release number, which the package metadata and every stored result carry."""

__version__ = "0.3.0"
