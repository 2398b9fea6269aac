"""Aligning an anatomical image to a scan, so that regions can be given in its space."""
