"""An MRD connection: its socket, the messages that come on it, and the answers that leave."""
