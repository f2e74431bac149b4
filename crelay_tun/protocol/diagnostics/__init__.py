"""What `aim`, `speed` and `status` ask of a node."""
