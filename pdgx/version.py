"""The version of pdgx."""

__version__ = "0.1.0"
