"""The two ends of a path: queueing, sessions and ordering."""
