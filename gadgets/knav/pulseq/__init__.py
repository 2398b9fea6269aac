"""Pulseq files: the waveforms that they play, and the k-space and counters of each readout."""
