"""The sockets of wires: --link, --peer and --listen."""
