"""A TCP in virtual time that behaves as Linux's does, and sends real IPv4 packets."""
