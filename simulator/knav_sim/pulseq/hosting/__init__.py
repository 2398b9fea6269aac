"""Putting the scout and navigators into a lab's own sequence, the host. Begin at `insertion`."""
