"""Tracking against a model made from the scout."""
