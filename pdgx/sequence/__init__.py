"""Sequences: the waveform model, its readers and its partition into spans."""
