"""The control socket, and the snapshots of the daemon that it serves."""
