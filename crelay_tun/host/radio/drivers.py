"""What each driver does, and where its source shows that. The daemon, `doctor` and docs/hardware.md all go by this.

Paths are in the driver's own repository, or under drivers/net/wireless/ of Linux 6.12. After a change here, run
`python benchmarks/adapters.py --facts-only`.
"""

from dataclasses import dataclass, field, replace
from enum import Enum
from fnmatch import fnmatchcase

from crelay_tun.protocol.settings import DEFAULT_BODY, MAX_BODY

# Realtek's own code copies a frame, with no check of its length, into an allocation that has room for 1968 bytes of
# body. This keeps well inside it, and still holds a full packet, which release 0.1 cannot take in pieces.
CAUTIOUS_BODY = 1700
LARGE_BUFFER_MTU = 4052  # the largest MTU of the Realtek drivers in which that buffer was enlarged to 4096 bytes
OPTIONS = "stbc", "ldpc", "short-guard", "streams", "wide-frames"


class Monitor(Enum):
    ADDED = "a monitor interface is added"
    SWITCHED = "switched in place"
    SWITCHED_TWICE = "switched in place, and again through wireless extensions"
    REFUSED = "the switch is refused: add a monitor interface yourself"


class Rates(Enum):
    ASKED = "as asked"
    MASKED = "the lowest, or one fixed rate up to 54"
    LOWEST = "always the lowest"
    SIX = "always 6 Mbit/s"
    NONE = "cannot send"
    UNKNOWN = "not established"


class Damaged(Enum):
    DELIVERED = "delivered"
    DROPPED = "dropped"
    UNKNOWN = "not established"


class Echoes(Enum):
    SENT = "once sent"
    EARLY = "before it is sent"
    LATE = "late"
    NONE = "none"
    UNKNOWN = "not established"


class Power(Enum):
    CONFIRMED = "set and read back"
    UNCONFIRMED = "set, but not read back"
    IGNORED = "cannot be set in dBm"


@dataclass(frozen=True)
class Driver:
    chips: str
    names: tuple[str, ...] = ()  # patterns of what `ethtool -i` shows
    monitor: Monitor = Monitor.ADDED
    body: int = DEFAULT_BODY  # bytes, unless max-frame says otherwise
    harm: str | None = None  # what a longer body does, where that is worse than being lost
    rates: Rates = Rates.UNKNOWN
    damaged: Damaged = Damaged.UNKNOWN
    echoes: Echoes = Echoes.UNKNOWN
    power: Power = Power.CONFIRMED
    options: tuple[str, ...] | None = None  # those of 802.11n that reach the chip; None if not established
    reports_channel: bool = True
    sources: dict[str, str] = field(default_factory=dict, compare=False)  # Markdown, by the subject

    @property
    def in_place(self) -> bool:
        return self.monitor is not Monitor.ADDED

    @property
    def longest_to_try(self) -> int:
        """mac80211's drivers drop a frame that is too long for them. Others may overrun a buffer."""
        return self.body if self.harm or self.in_place else MAX_BODY

    def ignores(self, option: str) -> bool:
        return self.options is not None and option not in self.options


def _without(*options: str) -> tuple[str, ...]:
    return tuple(option for option in OPTIONS if option not in options)


_MT76X02 = {
    "Rates and options": "`mt76x02_mac_write_txwi` in `mediatek/mt76/mt76x02_mac.c`.",
    "Damaged frames": "`mt76x02_configure_filter` opens the CRC filter. Radiotap flags were reported as always zero "
    "([mt76 1086]), which does no harm here.",
    "Echoes": "A frame that needs no acknowledgement is reported when its USB or DMA transfer ends "
    "(`mt76_tx_status_skb_add` in `mediatek/mt76/tx.c`).",
}
_MT76X2 = Driver(
    "MT7612E", ("mt76x2e",), rates=Rates.ASKED, damaged=Damaged.DELIVERED, echoes=Echoes.EARLY, options=OPTIONS,
    sources=_MT76X02,
)  # fmt: skip
_REALTEK = Driver(
    "", monitor=Monitor.SWITCHED, body=MAX_BODY, rates=Rates.ASKED, damaged=Damaged.DROPPED, echoes=Echoes.NONE,
    power=Power.UNCONFIRMED, options=OPTIONS, reports_channel=False,
)  # fmt: skip
_REALTEK_SENDING = {
    "Rates, options and echoes": "`rtw_monitor_xmit_entry` in `core/rtw_xmit.c` reads the radiotap header and reports "
    "nothing back. While the driver's buffers are full, it drops frames without an error.",
}
_REALTEK_2023 = {
    "Monitor mode": "Adding an interface deadlocks the kernel's networking until a reboot: "
    "`rtw_cfg80211_add_monitor_if` in `os_dep/linux/ioctl_cfg80211.c` calls `register_netdevice` while the wiphy's "
    "mutex is held.",
    "Channel": "`cfg80211_rtw_get_channel` reports a variable that tuning a monitor does not update "
    "(`rtw_set_chbw_hdl` in `core/rtw_mlme_ext.c`), so `iw` goes on showing channel 1.",
    "Power": "`cfg80211_rtw_set_txpower` applies it. `cfg80211_rtw_get_txpower` answers for that stale channel, or "
    "with -100 dBm.",
}

KNOWN = (
    Driver(
        "AR9280, AR9350 and other PCIe or built-in Atheros", ("ath9k",), body=3800, rates=Rates.ASKED,
        damaged=Damaged.DELIVERED, echoes=Echoes.SENT, options=OPTIONS,
        sources={
            "Rates and options": "`ath_buf_set_rate` and `ath_tx_fill_desc` in `ath/ath9k/xmit.c`.",
            "Longest frame": "It sends 4095 bytes (`AR_FrameLen` in `mac.h`) and receives 3852 "
            "(`IEEE80211_MAX_MPDU_LEN` in `ath9k.h`). It has no firmware.",
            "Damaged frames": "`ath9k_cmn_rx_accept` in `common.c`.",
            "Echoes": "From the descriptor's status (`ath9k_hw_txprocdesc` in `xmit.c`).",
        },
    ),
    replace(
        _MT76X2, chips="MT7612U", names=("mt76x2u",), body=3800,
        sources=_MT76X02 | {
            "Longest frame": "The chip is set to take 3840 bytes (`MT_MAX_LEN_CFG` in `mt76x2/usb_mac.c`), and a "
            "receive buffer is a page (`usb.c`).",
        },
    ),
    replace(
        _REALTEK, chips="RTL8812AU, RTL8821AU, RTL8814AU", names=("rtl88xxau_wfb",), power=Power.IGNORED,
        reports_channel=True,
        sources={
            "Driver": "[svpcom/rtl8812au].",
            "Monitor mode": "`add_virtual_intf` is compiled out (`os_dep/linux/ioctl_cfg80211.c`).",
            **_REALTEK_SENDING,
            "Longest frame": "wfb-ng sends frames of up to 4045 bytes with it ([wfb-ng's limit]).",
            "Damaged frames": "`hw_var_set_monitor` in `hal/rtl8812a/rtl8812a_hal_init.c` leaves `RCR_ACRC32` off, and "
            "`recvbuf2recvframe` in `hal/rtl8812a/usb/usb_ops_linux.c` discards a frame with `crc_err`.",
            "Power": "`cfg80211_rtw_set_txpower` stores a value in dBm and reads it back, but the RTL8812AU never uses "
            "it. The request also clears a power index that the user had set.",
            "Received rates": "48 Mbit/s is reported as 46.5 (`fill_radiotap_hdr` in `core/rtw_recv.c`), which we "
            "correct.",
        },
    ),
    replace(
        _REALTEK, chips="RTL8812EU", names=("rtl88x2eu", "rtl8812eu"),
        sources={
            "Driver": "[svpcom/rtl8812eu].",
            **_REALTEK_2023,
            "Carrier": "Taking the interface down ends its carrier, and only switching to monitor mode again brings it "
            "back (`cfg80211_rtw_change_iface`). Without a carrier the kernel drops every frame sent.",
            **_REALTEK_SENDING,
            "Longest frame": "wfb-ng sends frames of up to 4045 bytes with it ([wfb-ng's limit]).",
            "Damaged frames": "`set_opmode_monitor` in `hal/rtl8822e/rtl8822e_ops.c` leaves `BIT_ACRC32_8822E` off, "
            "and `recvbuf2recvframe` in `hal/rtl8822e/usb/rtl8822eu_recv.c` discards a frame with `crc_err`.",
        },
    ),
    replace(
        _REALTEK, chips="RTL8733BU, RTL8731BU", names=("rtl8733bu",), monitor=Monitor.SWITCHED_TWICE,
        options=_without("stbc", "streams"),
        sources={
            "Driver": "[libc0607/rtl8733bu].",
            **_REALTEK_2023,
            "Carrier": "A switch through nl80211 leaves the interface with no carrier, so the kernel drops every frame "
            "sent. `rtw_wx_set_mode` in `os_dep/linux/ioctl_linux.c` gives it one.",
            **_REALTEK_SENDING,
            "Longest frame": "It has 4096 bytes to send from (`MAX_XMIT_EXTBUF_SZ` in `include/rtw_xmit.h`), and "
            "receives 12288 (`WLAN_RXPKT_MAX_SZ` in `halmac_init_8733b.c`).",
            "Damaged frames": "`set_opmode_monitor` in `hal/rtl8733b/rtl8733b_ops.c` leaves `BIT_ACRC32_8733B` off, "
            "and `recvbuf2recvframe` in `hal/rtl8733b/usb/rtl8733bu_recv.c` discards a frame with `crc_err`.",
        },
    ),
    Driver(
        "AR9271, AR7010", ("ath9k_htc",), body=1560, harm="it is reported to stop sending until a reboot",
        rates=Rates.MASKED, damaged=Damaged.DELIVERED, echoes=Echoes.SENT, options=(),
        sources={
            "Rates": "The stock firmware sends every group frame at the lowest rate of its interface's mask "
            "(`ath_tgt_tx_send_normal` in `if_owl.c` of [the firmware]). It keeps that rate when the interface is "
            "removed (`ath_vap_delete_tgt` in `if_ath.c`).",
            "Longest frame": "One user found that a longer frame stops all injection until a reboot ([ath9k-htc 134]).",
            "Damaged frames": "`ath9k_cmn_rx_accept` in `ath/ath9k/common.c`. Many of them are reported to make it "
            "stop receiving ([ath9k-htc 126], [DroneBridge 17]).",
            "Echoes": "In batches, from the firmware (`ath9k_htc_txstatus` in `htc_drv_txrx.c`).",
        },
    ),
    Driver(
        "MT7921, MT7925", ("mt792[15]*",), rates=Rates.LOWEST, echoes=Echoes.EARLY, power=Power.UNCONFIRMED,
        options=(),
        sources={
            "Rates": "A group frame gets the basic rate (`mt76_connac2_mac_tx_rate_val` in "
            "`mediatek/mt76/mt76_connac_mac.c`), as users have found ([USB-WiFi 387]).",
            "Damaged frames": "They need recent fixes to the driver ([mt76 101], [mt76 85]).",
            "Echoes": "As with the MT7612U. Over PCIe, when the firmware frees the frame (`mt7921/pci_mac.c`).",
            "Power": "`mt7921_config` passes it on. `mt76_get_txpower` reports `txpower_cur`, which these two drivers "
            "never set.",
        },
    ),
    Driver(
        "Realtek chips, with Linux's own rtw88", ("rtw_8*", "rtw88_*"), rates=Rates.SIX,
        damaged=Damaged.DELIVERED, echoes=Echoes.SENT, power=Power.IGNORED, options=(),
        sources={
            "Rates": "`rtw_tx_data_pkt_info_update` in `realtek/rtw88/tx.c`.",
            "Damaged frames": "`rtw_ops_configure_filter` in `mac80211.c` opens the CRC filter.",
            "Echoes": "When the firmware reports the frame, and never if it does not (`rtw_tx_report_handle`).",
            "Power": "`rtw_ops_config` ignores it, while mac80211 reads back whatever was asked.",
        },
    ),
    _MT76X2,
    replace(_MT76X2, chips="MT7610U, MT7610E", names=("mt76x0[ue]",), options=_without("ldpc", "streams")),
    Driver(
        "MT7601U", ("mt7601u",), damaged=Damaged.DELIVERED, echoes=Echoes.EARLY, power=Power.IGNORED,
        sources={
            "Damaged frames": "`mediatek/mt7601u/main.c` opens the CRC filter. The frames are not flagged as damaged.",
            "Echoes": "When the USB transfer ends (`mt7601u_complete_tx` in `dma.c`).",
            "Power": "`mt7601u_config` ignores it, while mac80211 reads back whatever was asked.",
        },
    ),
    Driver(
        "RT3070, RT5370, RT5572", ("rt2800usb",), rates=Rates.ASKED, damaged=Damaged.DELIVERED, echoes=Echoes.LATE,
        options=_without("ldpc"),
        sources={
            "Rates and options": "`ralink/rt2x00/rt2x00queue.c`. Injection was reported to be slow, and to take a "
            "whole CPU, in 5.x kernels ([wfb-ng README]).",
            "Damaged frames": "`rt2800_config_filter` in `rt2800lib.c` opens the CRC filter.",
            "Echoes": "The status is polled over USB (`rt2800usb_work_txdone` in `rt2800usb.c`).",
        },
    ),
    Driver(
        "AR9170", ("carl9170",), rates=Rates.ASKED, damaged=Damaged.DELIVERED, echoes=Echoes.SENT,
        options=_without("stbc", "ldpc"),
        sources={"All": "`ath/carl9170/tx.c` and `rx.c`."},
    ),
    Driver(
        "AR5212 and other 802.11a/g Atheros", ("ath5k",), rates=Rates.ASKED, damaged=Damaged.DELIVERED,
        echoes=Echoes.SENT, options=(),
        sources={"All": "`ath/ath5k/base.c`. Its receive buffers hold 2352 bytes (`rx_bufsize`)."},
    ),
    Driver(
        "QCA988x and other 802.11ac Atheros", ("ath10k*",),
        sources={
            "Longest frame": "It has been seen to drop packets of over 1500 bytes ([ath10k-ct 89]).",
            "Damaged frames": "Passed on if the firmware delivers them (`ath/ath10k/htt_rx.c`).",
        },
    ),
    Driver(
        "Intel", ("iwlwifi",), damaged=Damaged.DELIVERED, echoes=Echoes.SENT,
        sources={"All": "`intel/iwlwifi/mvm/rxmq.c`, and `tx.c`, which passes the rate to the firmware."},
    ),
    Driver(
        "Raspberry Pi's own", ("brcmfmac",), Monitor.REFUSED, CAUTIOUS_BODY, rates=Rates.NONE,
        damaged=Damaged.DROPPED, echoes=Echoes.NONE, power=Power.UNCONFIRMED,
        sources={
            "Monitor mode": "`brcmf_cfg80211_change_iface` refuses it. With nexmon, add a monitor interface with `iw`, "
            "bring it up, and give its name to `--radio`.",
            "Rates": "`brcmf_net_mon_start_xmit` in `broadcom/brcm80211/brcmfmac/core.c` discards each frame. The "
            "nexmon patches change that.",
            "Damaged frames": "Not even with nexmon, unless the firmware is patched further ([nexmon 493]).",
        },
    ),
)  # fmt: skip
OTHER_MAC80211 = Driver(
    "Any other mac80211 driver",
    sources={"Longest frame": "It is within 802.11's ordinary limit of 2304 bytes."},
)
OTHER = Driver(
    "Any other driver", monitor=Monitor.SWITCHED, body=CAUTIOUS_BODY, power=Power.UNCONFIRMED,
    sources={
        "Longest frame": "Most are Realtek's own code, which copies a frame into its buffer and does not check its "
        "length (`rtw_monitor_xmit_entry` in `core/rtw_xmit.c` of [aircrack-ng/rtl8812au]). Over USB it allocates 1536 "
        "bytes and 512 more for alignment, which costs none because Linux aligns a block of 2048 bytes. The descriptor "
        "and the 802.11 header take up to 80.",
    },
)  # fmt: skip


def identify(name: str, mac80211: bool, largest_mtu: int) -> Driver:
    """Other code can have a known name, so what the kernel says of the driver overrules the name."""
    known = next((each for each in KNOWN if any(fnmatchcase(name, pattern) for pattern in each.names)), None)
    if known is None or not (mac80211 or known.in_place):
        return OTHER_MAC80211 if mac80211 else OTHER
    if known.in_place and largest_mtu < LARGE_BUFFER_MTU:
        return replace(known, body=CAUTIOUS_BODY)
    return known
