"""A connection's two ends on a simulated network, and their handshake.

client, server = connect(net, "a", "d")
server.write(100_000); net.run(5); client.received
"""

import math
from collections.abc import Callable

from crelay_tun.lab.sim.network import Network
from crelay_tun.lab.sim.tcp.receiver import Receiver
from crelay_tun.lab.sim.tcp.rtt import FIRST_TIMEOUT, LONGEST_TIMEOUT
from crelay_tun.lab.sim.tcp.segments import ACK, MSS, PSH, RST, SYN, Segment, decode, encode, stamp
from crelay_tun.lab.sim.tcp.sender import Sender

STEADY_SYNS = 4  # repeats of a SYN before their timeout begins to double


class Socket:
    """`on_data` is called whenever `received` has grown."""

    def __init__(self, net: Network, node: str) -> None:
        self.node, self.port = node, net.open_port(self._arrive)
        self.on_data: Callable[[], None] = lambda: None
        self.corrupt = 0  # packets that were altered, or delivered to the wrong node
        self.sender, self._receiver = Sender(self._send_data), Receiver()
        self._net, self._addresses, self._ports = net, b"", b""
        self._established = self._closed = False
        self._early = 0.0  # bytes written before the handshake ended
        self._syn_flags = self._syns = self._packets = 0
        self._syn_at = self._alarm = math.inf
        self._outbox: list[bytes] = []

    @property
    def received(self) -> int:
        """Bytes, in order."""
        return self._receiver.next - 1

    def join(self, other: "Socket", active: bool) -> None:
        addresses = self._net.addresses
        self._addresses = addresses[self.node].packed + addresses[other.node].packed
        self._ports = self.port.to_bytes(2) + other.port.to_bytes(2)
        self._syn_flags = SYN if active else SYN | ACK
        if active:
            self._send_syn()
            self._set_alarm()

    def write(self, size: float) -> None:
        """Bytes; `math.inf` for a transfer without end."""
        if self._established:
            self.sender.write(size, self._net.now)
            self._set_alarm()
        else:
            self._early += size

    def abort(self) -> None:
        self._send(self.sender.next, RST | ACK)
        self._closed = True
        self._net.close_port(self.port)

    def _arrive(self, node: str, packet: bytes) -> None:
        segment, now, receiver = decode(packet), self._net.now, self._receiver
        if segment is None or node != self.node:
            self.corrupt += 1
            return
        if segment.flags & RST:
            return
        if not self._established:
            receiver.echo = segment.stamp
            if segment.flags == SYN:
                self._send_syn()
            else:
                self._establish(segment, now)
        if segment.flags & SYN:
            if self._established:
                self._send(self.sender.next, ACK)
        else:
            before = receiver.next
            if segment.size:
                receiver.receive(segment, now)
            self.sender.receive(segment, now)
            if receiver.deadline <= now:
                self._send(self.sender.next, ACK)
            if receiver.next > before:
                self.on_data()
        if self._established and self._early:
            early, self._early = self._early, 0.0
            self.write(early)
        self._set_alarm()

    def _establish(self, segment: Segment, now: float) -> None:
        self._established, self._syn_at = True, math.inf
        self.sender.rtt.sample(max(1e-4, now - segment.echo / 1000), 0, 0)

    def _send_syn(self) -> None:
        doublings = max(0, self._syns - STEADY_SYNS) if self._syn_flags == SYN else self._syns
        self._syn_at = self._net.now + min(LONGEST_TIMEOUT, FIRST_TIMEOUT * (1 << doublings))
        self._syns += 1
        self._send(0, self._syn_flags)

    def _send_data(self, start: int, size: int) -> None:
        self._send(start, ACK if size == MSS else ACK | PSH, size)

    def _send(self, sequence: int, flags: int, size: int = 0) -> None:
        net, receiver = self._net, self._receiver
        blocks = receiver.acknowledge(net.now, size > 0)
        ack = receiver.next if flags & ACK else 0
        self._packets += 1
        if not self._outbox:
            net.at(net.now + net.conditions.host_delay, self._flush)
        segment = Segment(sequence, ack, flags, stamp(net.now), receiver.echo, size, blocks)
        self._outbox.append(encode(segment, self._addresses, self._ports, self._packets))

    def _flush(self) -> None:
        packets, self._outbox = self._outbox, []
        self._net.send_all(self.node, packets)

    def _set_alarm(self) -> None:
        """A deadline that moves later leaves its alarm standing, which then finds nothing to do."""
        due = max(self._net.now, min(self._syn_at, self.sender.deadline, self._receiver.deadline))
        if due < self._alarm:
            self._alarm = due
            self._net.at(due, self._ring)

    def _ring(self) -> None:
        now = self._net.now
        if self._closed or now != self._alarm:
            return
        self._alarm = math.inf
        if self._syn_at <= now:
            self._send_syn()
        if self.sender.deadline <= now:
            self.sender.expire(now)
        if self._receiver.deadline <= now:
            self._send(self.sender.next, ACK)
        self._set_alarm()


def connect(net: Network, client: str, server: str) -> tuple[Socket, Socket]:
    near, far = Socket(net, client), Socket(net, server)
    far.join(near, active=False)
    near.join(far, active=True)
    return near, far
