"""The node's tables in the user's terms: events as neighbours and routes come and go, and a snapshot on request."""

from collections import deque

from crelay_tun.protocol.air.link import Link
from crelay_tun.protocol.links.database import MAX_NODES
from crelay_tun.protocol.links.discovery import Discovery
from crelay_tun.protocol.phy import RATES
from crelay_tun.protocol.report import Event, LinkReport, NeighbourReport, Prospect, Report, RouteReport, goodput_mbps
from crelay_tun.protocol.view import Reception
from crelay_tun.protocol.wire.constants import MAX_FORWARDERS

AROUND_PACKET = 130  # bytes of a frame's body besides one IP packet, with the most protection
LINGER = 60.0  # seconds for which a problem is shown after its last sign
TWIN = (
    "another node has this node's id, as a cloned card does if the adapters share an address; on one of them, run "
    "`sudo rm -f /etc/machine-id /var/lib/dbus/machine-id && sudo systemd-machine-id-setup`, and restart the daemon"
)


class Watch:
    def __init__(self, discovery: Discovery, link: Link, events: deque[Event]) -> None:
        self._mesh, self._origin, self._database = discovery.mesh, discovery.origin, discovery.database
        self._heard, self._link, self._events = discovery.neighbours, link, events
        self._notes: list[str] = []
        self._version, self._twin_seen = -1, self._origin.twin_seen
        self._neighbours: dict[int, str] = {}
        self._routes: dict[int, str] = {}

    def look(self) -> None:
        mesh, notes = self._mesh, _notes(self._link.report())
        self._events.extend(Event(note, warning=True) for note in notes if note not in self._notes)
        self._notes = notes
        if self._origin.twin_seen > self._twin_seen + LINGER:
            self._events.append(Event(TWIN, warning=True))
        self._twin_seen = self._origin.twin_seen
        if mesh.version == self._version:
            return
        self._version, me = mesh.version, self._origin.member.id
        routes = {node: f"{member.name} ({node:016x})".lstrip() for node, member in mesh.members.items()}
        neighbours = {node: name for node, name in routes.items() if mesh.link(node, me) and mesh.link(me, node)}
        for what, old, new in (("neighbour", self._neighbours, neighbours), ("route to", self._routes, routes)):
            self._events.extend(Event(f"{what} {new[node]} is up") for node in new if node not in old)
            self._events.extend(Event(f"{what} {old[node]} is down") for node in old if node not in new)
        self._neighbours, self._routes = neighbours, routes

    def report(self, problems: list[str], tables: dict[str, tuple[int, int]], now: float) -> Report:
        mesh = self._mesh
        me, states = self._origin.member, self._database.states
        neighbours = tuple(
            NeighbourReport(
                neighbour.id,
                states[neighbour.id].member.name if neighbour.id in states else "",
                (meter := neighbour.meter).link(),
                mesh.link(me.id, neighbour.id),
                meter.signal_dbm,
                meter.mbps,
                now - neighbour.heard,
                self._prospect(self._origin.label, label, self._link.rate_to(label, now)),
            )
            for label, neighbour in self._heard.table.items()
            if neighbour.up
        )
        routes = tuple(
            RouteReport(member, path := mesh.path(node), self._helpers(node, path), mesh.cost(node))
            for node, member in mesh.members.items()
        )
        ids = {label: state.member.id for label, state in mesh.states.items()}
        ids = {label: node for label, node in ids.items() if node == me.id or node in mesh.members}
        links: dict[tuple[int, int], Reception] = {
            (ids[sender], node): link
            for label, node in ids.items()
            for sender, link in mesh.states[label].links.items()
            if sender in ids
        }
        tables = tables | self._heard.tables() | {"link_states": (len(states), MAX_NODES)}
        prospects = {
            (ids[a], ids[b]): prospect
            for b in ids
            for a in mesh.states[b].links
            if a in ids and (prospect := self._prospect(a, b, None))
        }
        link = self._link.report()
        problems = [*self._problems(now), *problems]
        return Report(me, neighbours, routes, links, tuple(problems), tables, prospects, {0: link}, tuple(_notes(link)))

    def _prospect(self, a: int, b: int, in_use: str | None) -> Prospect | None:
        graph = self._mesh.graph
        if b not in graph.hear.get(a, ()):
            return None
        rate, per_byte = graph.best(a, b).rate, self._mesh.states[a].per_byte
        fixed = (name for name, each in RATES.items() if abs(each.mbps * per_byte / 8e-6 - 1) < 0.005)
        return Prospect(in_use or (rate.name if rate else next(fixed, "")), goodput_mbps(graph.seconds(a, b)))

    def _helpers(self, node: int, path: tuple[int, ...]) -> tuple[int, ...]:
        """Only of routes in use: choosing them for every destination would hold up forwarding."""
        mesh = self._mesh
        return tuple(other for other in mesh.ids(mesh.chosen.get(node, ())) if other not in path)

    def _problems(self, now: float) -> list[str]:
        problems = []
        if now - self._database.refused < LINGER:
            problems.append(f"the mesh has more than {MAX_NODES} nodes, and some are left out; split it in two")
        if self._mesh.too_far:
            problems.append(
                f"{self._mesh.too_far} nodes are more than {MAX_FORWARDERS - 1} hops away, and have no route; "
                "add a link that shortens the mesh"
            )
        if now - self._origin.twin_seen < LINGER:
            problems.append(TWIN)
        me, body = self._origin.member, self._link.body
        if body < me.mtu + AROUND_PACKET and not all(state.max_body for state in self._mesh.states.values()):
            problems.append(
                f"full packets do not fit this adapter's frames of {body} bytes, and nodes of release 0.1 cannot take "
                f"them in pieces; upgrade those nodes, or give every node an MTU of {body - AROUND_PACKET} or less"
            )
        return problems


def _notes(link: LinkReport) -> list[str]:
    notes = []
    if link.body_found:
        notes.append(f"long frames vanish, so this node keeps to {link.body} bytes; `max-frame` spares it the search")
    if link.stuck:
        notes.append(f"the driver sends at rate {link.stuck} whatever it is asked; see the hardware page for others")
    if link.ignored:
        notes.append(f"the driver replaces these rates with others, so they are not used: {', '.join(link.ignored)}")
    if link.echoes in ("early", "late"):
        when = "before they are sent" if link.echoes == "early" else "late, or only sometimes"
        notes.append(f"the driver reports frames {when}, so sending is paced by air time")
    return notes
