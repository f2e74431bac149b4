"""What `speed` and `aim` ask of a daemon."""
