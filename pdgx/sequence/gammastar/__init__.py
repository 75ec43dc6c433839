"""The raw representation of gammaSTAR: a JSON list of blocks in µs, mT/m and µT."""
