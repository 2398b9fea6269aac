"""A whole person, and a player of Pulseq files by the Bloch equations."""
