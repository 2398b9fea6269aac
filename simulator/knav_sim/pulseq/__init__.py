"""Pulseq: writing knav's sequence, and reading the k-space of any."""
