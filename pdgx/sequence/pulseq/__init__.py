"""The Pulseq text format, versions 1.2 to 1.5. Times inside this package are in ns, where they are exact."""
