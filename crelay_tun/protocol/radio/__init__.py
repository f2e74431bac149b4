"""What a node sends frames on: when it may, and for how long."""
