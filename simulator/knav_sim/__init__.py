"""The simulated scanner. It shares no signal model with the gadgets."""
