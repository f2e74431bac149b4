"""Wires: links over UDP, which carry sealed packets and link state to one neighbour each. See docs/wires.md.

wires.py holds every wire of the node. A wire.py is a multiplexer.py, which writes records to two streams, on top of a
connection.py, which carries those streams reliably in encrypted datagrams.
"""
