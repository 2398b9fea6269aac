"""Activation maps of a localiser run, and regions chosen from them."""
