"""The few nl80211 requests that we make. Numbers are those of the kernel's include/uapi/linux/nl80211.h."""

import contextlib
import errno
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyroute2.netlink import CTRL_CMD_GETFAMILY, GENL_ID_CTRL, ctrlmsg, genlmsg, nla

from crelay_tun.host.radio.channels import CHANNEL_14, SIX_GHZ, Channel, Ht, Tuning, Wiphy
from crelay_tun.host.radio.netlink import GENERIC, Netlink

STATION, MONITOR, _P2P_DEVICE = 2, 6, 10  # interface types

_GET_WIPHY, _SET_WIPHY, _GET_INTERFACE, _SET_INTERFACE, _NEW_INTERFACE, _DEL_INTERFACE, _GET_REG = 1, 2, 5, 6, 7, 8, 31
_GET_SURVEY, _SET_BITRATE_MASK, _START_P2P_DEVICE, _STOP_P2P_DEVICE = 50, 57, 89, 90
_VIF_TXPOWER = 1 << 9  # a feature flag that mac80211 sets for all its drivers, and that no other driver in Linux sets
_AUTOMATIC_POWER, _FIXED_POWER = 0, 2
_NO_HT, _HT20, _HT40 = 0, 1, 2  # width codes
# Code 4 is 80+80 MHz, whose centre frequency is that of its first 80.
_WIDTH_MHZ = {_NO_HT: 20, _HT20: 20, _HT40: 40, 3: 80, 4: 80, 5: 160, 6: 5, 7: 10, 13: 320}
_HT_CAN_40, _HT_REFUSES_40 = 0x0002, 0x4000
_HT_LDPC, _HT_SENDS_STBC, _HT_SHORT_GUARD = 0x0001, 0x0080, {20: 0x0020, 40: 0x0040}
_MCS_SENDING, _MCS_SENDING_DIFFERS = 12, 0x03  # a byte of the MCS set, and its bits for "unlike receiving"

# Other networks' frames too: the third address of ours is not a BSSID, and hardware would filter on it.
_MONITOR_FLAGS = {"attrs": [("FCSFAIL", True), ("OTHER_BSS", True)]}


def _attributes(**known: tuple[int, str]) -> tuple[tuple[int, str, str], ...]:
    return tuple((number, name, kind) for name, (number, kind) in known.items())


class _Message(genlmsg):  # type: ignore[misc]
    """pyroute2's own class leaves the monitor flags and several others undecoded."""

    nla_map = _attributes(
        WIPHY=(1, "uint32"),
        WIPHY_NAME=(2, "asciiz"),
        IFINDEX=(3, "uint32"),
        IFNAME=(4, "asciiz"),
        IFTYPE=(5, "uint32"),
        WIPHY_BANDS=(22, "*band"),
        MNTR_FLAGS=(23, "monitor_flags"),
        SUPPORTED_IFTYPES=(32, "types"),
        REG_ALPHA2=(33, "asciiz"),
        WIPHY_FREQ=(38, "uint32"),
        SSID=(52, "hex"),
        SURVEY_INFO=(84, "survey"),
        TX_RATES=(90, "band_rates"),
        WIPHY_TX_POWER_SETTING=(97, "uint32"),
        WIPHY_TX_POWER_LEVEL=(98, "int32"),
        SOFTWARE_IFTYPES=(121, "types"),
        FEATURE_FLAGS=(143, "uint32"),
        WDEV=(153, "uint64"),
        CHANNEL_WIDTH=(159, "uint32"),
        CENTER_FREQ1=(160, "uint32"),
        SPLIT_WIPHY_DUMP=(174, "flag"),
        SOCKET_OWNER=(204, "flag"),
    )

    class monitor_flags(nla):  # type: ignore[misc]
        nla_map = _attributes(FCSFAIL=(1, "flag"), OTHER_BSS=(4, "flag"))

    class band_rates(nla):  # type: ignore[misc]
        nla_map = _attributes(GHZ_2=(0, "rates"), GHZ_5=(1, "rates"))

        class rates(nla):  # type: ignore[misc]
            nla_map = _attributes(LEGACY=(1, "uint8"))  # a list of bytes, of which we send one

    class survey(nla):  # type: ignore[misc]
        nla_map = _attributes(FREQ=(1, "uint32"), NOISE=(2, "int8"), TIME=(4, "uint64"), TIME_BUSY=(5, "uint64"))

    class types(nla):  # type: ignore[misc]
        nla_map = _attributes(MONITOR=(MONITOR, "flag"))

    class band(nla):  # type: ignore[misc]
        nla_map = _attributes(FREQS=(1, "*frequency"), HT_MCS_SET=(3, "cdata"), HT_CAPA=(4, "uint16"))

        class frequency(nla):  # type: ignore[misc]
            nla_map = _attributes(
                FREQ=(1, "uint32"),
                DISABLED=(2, "flag"),
                NO_IR=(3, "flag"),
                RADAR=(5, "flag"),
                MAX_TX_POWER=(6, "uint32"),
                NO_HT40_MINUS=(9, "flag"),
                NO_HT40_PLUS=(10, "flag"),
                INDOOR_ONLY=(14, "flag"),
                NO_20MHZ=(16, "flag"),
            )


_PROHIBITIONS = {
    "DISABLED": "it is disabled",
    "RADAR": "it needs radar detection",
    "NO_IR": "it is for listening only",
    "NO_20MHZ": "it is too narrow",
}


@dataclass(frozen=True)
class Interface:
    index: int
    name: str
    wiphy: int
    kind: int
    tuning: Tuning | None
    dbm: float | None
    joined: bool  # it belongs to a network, as client or access point


class Usage(NamedTuple):
    """An adapter's running totals for one channel."""

    ms: int = 0
    busy_ms: int | None = None
    noise_dbm: int | None = None


def _interface(reply: Any) -> Interface:
    get = reply.get_attr
    mhz, mbm = get("WIPHY_FREQ"), get("WIPHY_TX_POWER_LEVEL")
    tuning = Tuning(mhz, _WIDTH_MHZ.get(get("CHANNEL_WIDTH"), 20), get("CENTER_FREQ1", mhz)) if mhz else None
    dbm = None if mbm is None else mbm / 100
    return Interface(get("IFINDEX"), get("IFNAME"), get("WIPHY"), get("IFTYPE"), tuning, dbm, bool(get("SSID")))


def _ht(capabilities: int, mcs_set: bytes) -> Ht:
    """The set has a byte for each stream that is received. LDPC too is stated only for receiving."""
    streams, sending = sum(map(bool, mcs_set[:4])), mcs_set[_MCS_SENDING]
    if sending & _MCS_SENDING_DIFFERS == _MCS_SENDING_DIFFERS:
        streams = 1 + (sending >> 2 & 3)
    short_guard = tuple(width for width, bit in _HT_SHORT_GUARD.items() if capabilities & bit)
    return Ht(max(1, streams), bool(capabilities & _HT_SENDS_STBC), bool(capabilities & _HT_LDPC), short_guard)


def _channel(entry: Any, ht_capabilities: int | None, mcs_set: bytes) -> Channel:
    get = entry.get_attr
    mhz = get("FREQ")
    # The rule of cfg80211_chandef_usable. The 6 GHz band has no 802.11n capabilities, and needs none.
    wide = mhz in SIX_GHZ or (ht_capabilities or 0) & (_HT_CAN_40 | _HT_REFUSES_40) == _HT_CAN_40
    sides = (("NO_HT40_PLUS", mhz + 20), ("NO_HT40_MINUS", mhz - 20)) if wide else ()
    ht = None if ht_capabilities is None or mhz == CHANNEL_14 else _ht(ht_capabilities, mcs_set)
    forbidden = next((why for flag, why in _PROHIBITIONS.items() if get(flag)), None)
    pairs = tuple(other for flag, other in sides if not get(flag))
    return Channel(mhz, get("MAX_TX_POWER", 0) / 100, forbidden, ht, pairs, bool(get("INDOOR_ONLY")))


class Nl80211:
    """Each call raises OSError where the kernel refuses. Opening raises FileNotFoundError where it has no Wi-Fi."""

    def __init__(self) -> None:
        self._netlink = Netlink(GENERIC)
        request = ctrlmsg()
        request.update(cmd=CTRL_CMD_GETFAMILY, version=1, attrs=[("CTRL_ATTR_FAMILY_NAME", "nl80211")])
        try:
            self._family = self._netlink.ask(GENL_ID_CTRL, request)[0].get_attr("CTRL_ATTR_FAMILY_ID")
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        self._netlink.close()

    def _ask(self, command: int, dump: bool = False, **attributes: object) -> list[Any]:
        request = _Message()
        request.update(cmd=command, version=1, attrs=list(attributes.items()))
        return self._netlink.ask(self._family, request, dump)

    def interfaces(self) -> list[Interface]:
        """All Wi-Fi interfaces in this network namespace that have a network device."""
        return [_interface(reply) for reply in self._ask(_GET_INTERFACE, dump=True) if reply.get_attr("IFINDEX")]

    def run_p2p(self, wiphy: int, running: bool) -> None:
        """Starts or stops the adapter's Wi-Fi Direct devices, which have no network device to set up or down."""
        for reply in self._ask(_GET_INTERFACE, dump=True):
            if (reply.get_attr("WIPHY"), reply.get_attr("IFTYPE")) == (wiphy, _P2P_DEVICE):
                self._ask(_START_P2P_DEVICE if running else _STOP_P2P_DEVICE, WDEV=reply.get_attr("WDEV"))

    def wiphy(self, index: int) -> Wiphy:
        # Only the split form of the answer has every band and flag. It comes a channel to a message.
        replies = self._ask(_GET_WIPHY, dump=True, WIPHY=index, SPLIT_WIPHY_DUMP=True)
        if not replies:
            raise OSError(errno.ENODEV, "No such device")
        channels, ht, mcs_set = {}, None, b""
        for band in (band for reply in replies for band in reply.get_attr("WIPHY_BANDS") or ()):
            entries = band.get_attr("FREQS")
            if entries is None:  # a band's opening message
                ht, mcs_set = band.get_attr("HT_CAPA"), band.get_attr("HT_MCS_SET")
            channels.update({entry.get_attr("FREQ"): _channel(entry, ht, mcs_set) for entry in entries or ()})

        def has_monitor(key: str) -> bool:
            return any(types.get_attr("MONITOR") for reply in replies for types in reply.get_attrs(key))

        name = replies[0].get_attr("WIPHY_NAME")
        # Realtek's drivers too list monitor as a software type, so that alone does not show mac80211.
        flagged = any(reply.get_attr("FEATURE_FLAGS", 0) & _VIF_TXPOWER for reply in replies)
        mac80211 = flagged and has_monitor("SOFTWARE_IFTYPES")
        return Wiphy(index, name, has_monitor("SUPPORTED_IFTYPES"), mac80211, channels)

    def country(self, wiphy: int) -> str:
        """The adapter's own regulatory domain, else the system's. "00" is the cautious one for the whole world."""
        try:
            return str(self._ask(_GET_REG, WIPHY=wiphy)[0].get_attr("REG_ALPHA2"))
        except OSError:  # an adapter that manages its own domain, and has not set one yet
            return "00"

    def usage(self, index: int, mhz: int) -> Usage:
        """Empty where the driver keeps none."""
        try:
            replies = self._ask(_GET_SURVEY, dump=True, IFINDEX=index)
        except OSError:
            replies = []
        for each in filter(None, (reply.get_attr("SURVEY_INFO") for reply in replies)):
            if each.get_attr("FREQ") == mhz:
                return Usage(each.get_attr("TIME", 0), each.get_attr("TIME_BUSY"), each.get_attr("NOISE"))
        return Usage()

    def add_monitor(self, wiphy: int, name: str) -> int:
        """Returns its index. The kernel removes it when this socket closes, even after SIGKILL.

        For mac80211's drivers only: in others, this request can deadlock the kernel.
        """
        replies = self._ask(
            _NEW_INTERFACE, WIPHY=wiphy, IFNAME=name, IFTYPE=MONITOR, MNTR_FLAGS=_MONITOR_FLAGS, SOCKET_OWNER=True
        )
        return _interface(replies[0]).index

    def remove(self, index: int) -> None:
        self._ask(_DEL_INTERFACE, IFINDEX=index)

    def set_kind(self, index: int, kind: int) -> None:
        if kind == MONITOR:
            self._ask(_SET_INTERFACE, IFINDEX=index, IFTYPE=kind, MNTR_FLAGS=_MONITOR_FLAGS)
        else:
            self._ask(_SET_INTERFACE, IFINDEX=index, IFTYPE=kind)

    def tune(self, index: int, tuning: Tuning, ht: bool) -> None:
        width = _HT20 if ht and tuning.width == 20 else next(k for k, mhz in _WIDTH_MHZ.items() if mhz == tuning.width)
        self._ask(_SET_WIPHY, IFINDEX=index, WIPHY_FREQ=tuning.mhz, CHANNEL_WIDTH=width, CENTER_FREQ1=tuning.centre)

    def set_rate_mask(self, index: int, mhz: int, mbps: float) -> None:
        """Allows one legacy rate on this frequency's band. The interface must be up."""
        band = "GHZ_2" if mhz < 2500 else "GHZ_5", {"attrs": [("LEGACY", round(2 * mbps))]}
        self._ask(_SET_BITRATE_MASK, IFINDEX=index, TX_RATES={"attrs": [band]})

    def clear_rate_mask(self, index: int) -> None:
        self._ask(_SET_BITRATE_MASK, IFINDEX=index)

    def set_power(self, wiphy: int, dbm: int | None) -> None:
        """None is the driver's choice. It is set for the adapter: mac80211 may refuse it for a monitor interface."""
        if dbm is None:
            self._ask(_SET_WIPHY, WIPHY=wiphy, WIPHY_TX_POWER_SETTING=_AUTOMATIC_POWER)
        else:
            self._ask(_SET_WIPHY, WIPHY=wiphy, WIPHY_TX_POWER_SETTING=_FIXED_POWER, WIPHY_TX_POWER_LEVEL=100 * dbm)


def connect(stack: contextlib.ExitStack) -> Nl80211 | None:
    """None where the kernel has no Wi-Fi. The stack closes the socket."""
    try:
        return stack.enter_context(contextlib.closing(Nl80211()))
    except FileNotFoundError:
        return None


def find(kernel: Nl80211 | None, name: str) -> Interface | None:
    return next((each for each in kernel.interfaces() if each.name == name), None) if kernel else None
