"""Trajectories from outside the stream, for raw data that carry none."""
