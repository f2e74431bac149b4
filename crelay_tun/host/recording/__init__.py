"""Keeping what a node hears: the file, the test frames, and the process that listens beside the daemon."""
