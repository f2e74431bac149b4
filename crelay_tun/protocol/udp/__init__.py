"""Wires: links over UDP, which carry sealed packets and link state to one neighbour each. See docs/wires.md.

wires.py        every wire of the node; carriers.py picks those that the router is told of
  meeting.py    beacons and handshakes; freshness.py tells them from their replays
  errands.py    messages of node keys, which need no session
  tie.py        one wire
    cargo.py       its packets, link states and credit, as records in two streams; credit.py, tidings.py
    connection.py  those streams, reliably, in encrypted datagrams
      streams.py, flights.py, arrivals.py  the bytes, what was sent, and what came
      pace.py, sizes.py                    how fast to send, and how long a datagram may be
"""
