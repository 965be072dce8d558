"""The release number. Any layer may read it without importing the exported names."""

__version__ = "0.2.0"
