"""The daemon and its packet loop."""
