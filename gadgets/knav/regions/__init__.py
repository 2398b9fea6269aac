"""Regions of interest: their shapes, their spaces, and where they fall on a slice or in a volume."""
