"""Opens a sender or a receiver on a network, and keeps it in step with its host."""
