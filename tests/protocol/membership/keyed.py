"""The harness's air, with node keys and a disk for each node."""

from dataclasses import replace
from functools import partial
from ipaddress import ip_network

from crelay_tun.protocol.phy import RATES
from crelay_tun.secure.authority import Authority
from crelay_tun.secure.certificates import Grant
from crelay_tun.secure.keys import Keyring
from tests.protocol.udp.cables import Cabled


class KeyedAir(Cabled):
    def __init__(self, *links, networks=None, shared=False, **options):
        """With `shared`, the nodes start under the harness's key, and their invitations wait in `invitations`."""
        names = {name for link in links for name in link[:3:2]} | set(options.get("bare", ""))
        super().__init__(*links, rates=dict.fromkeys(names, RATES["11"].name), **options)
        self.authority, self.invitations, self.disks = Authority(self.rng.randbytes(32)), {}, {}
        for name, settings in self.settings.items():
            given = tuple(map(ip_network, (networks or {}).get(name, ())))
            settings = self.settings[name] = replace(settings, name=f"node-{name}", announce=given)
            grant = Grant(settings.name, settings.addresses, given)
            self.invitations[name] = self.authority.invite(settings.id, grant, self.rng.randbytes(32))
            if not shared:
                self.settings[name] = self.invited(name, Keyring(self.authority.realm.bootstrap))
            self.start(name)

    def invited(self, name, keys):
        return replace(
            self.settings[name], keys=keys, invitation=self.invitations[name], store=partial(self._store, name)
        )

    def _store(self, name, news):
        self.disks[name] = news
        return True

    def restart(self, name):
        if name in self.disks:
            self.settings[name] = replace(
                self.settings[name], invitation=self.invitations[name].knowing(self.disks[name])
            )
        self.start(name)

    def reload(self, name, settings):
        self.settings[name] = settings
        self.nodes[name].reconfigure(settings, self.now)

    def revoke(self, name, at):
        news = self.authority.revoke(self.invitations[name].certificate)
        self.nodes[at].membership.hand(news.pack(), self.now)
        self._poll(at)
        return news

    def serial(self, name):
        return self.nodes[name].report(self.now).members.notice.serial

    def remarks(self, name):
        report = self.nodes[name].report(self.now)
        return " ".join(report.problems + report.notes)

    def reaches(self, source, goal, within=3):
        packets = self.send(source, goal, 3, 100)
        self.run(within)
        return bool(set(packets) & set(self.delivered[goal]))

    def view(self, name, of):
        return self.nodes[name].mesh.members.get(self.settings[of].id)
