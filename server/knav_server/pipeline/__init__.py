"""One scan's way from acquisitions to outlets: its threads, the order of its answers, and their timing."""
