"""RF pulses: from waveforms to the coefficients that mix states."""
