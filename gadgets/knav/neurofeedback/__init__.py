"""What an experiment shows its subject, from the cleaned signals: causal, at a constant cost per frame."""
