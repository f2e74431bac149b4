"""The rates that a node may send at: those asked for, as far as the band and the adapter have them."""

from crelay_tun.host.errors import UserError
from crelay_tun.host.radio.channels import CHANNEL_14, SIX_GHZ, Channel, Ht, label
from crelay_tun.host.radio.settings import Sending
from crelay_tun.protocol.phy import Phy, ht, ladder

_DSSS = "1", "2", "5.5", "11"  # 802.11b, which only 2.4 GHz has
_EVERYTHING = Ht(streams=2, stbc=True, ldpc=True, short_guard=(20, 40))


def most_capable(mhz: int) -> Channel:
    """The channel with every option that its band allows, for when there is no adapter to ask."""
    return Channel(mhz, 0, ht=None if mhz == CHANNEL_14 or mhz in SIX_GHZ else _EVERYTHING)


def choose(sending: Sending, channel: Channel) -> tuple[Phy, ...]:
    """Refuses what mac80211 would accept, and then drop or send in another way silently."""
    _check_options(sending, channel)
    if (fixed := sending.rate) is not None:
        _check_rate(fixed, channel)
        return (fixed if fixed.mcs is None else ht(fixed.mcs, sending.wide_frames, sending.short_guard),)
    rates = ladder(channel.mhz < 2500, sending.streams if channel.ht else 0, sending.wide_frames, sending.short_guard)
    return tuple(rate for rate in rates if channel.mhz != CHANNEL_14 or rate.name in _DSSS)


def _check_rate(rate: Phy, channel: Channel) -> None:
    where = f"channel {label(channel.mhz)}"
    if channel.mhz == CHANNEL_14 and rate.name not in _DSSS:
        raise UserError("channel 14 is for 802.11b alone; use --rate 1, 2, 5.5 or 11, or auto")
    if rate.name in _DSSS and channel.mhz > 2500:
        raise UserError(f"rate {rate.name} exists only at 2.4 GHz; on {where} use --rate 6 or more, or auto")
    if rate.mcs is not None and not channel.ht:
        raise UserError(f"the adapter has no 802.11n rates on {where}; use --rate 6 to 54, or auto")


def _check_options(sending: Sending, channel: Channel) -> None:
    has, where = channel.ht, f"channel {label(channel.mhz)}"
    for option in sending.options:
        if has is None:
            raise UserError(f"{option} needs 802.11n, which the adapter does not have on {where}; leave it out")
        able = {
            "stbc": has.stbc,
            "ldpc": has.ldpc,
            "short-guard": (40 if sending.wide_frames else 20) in has.short_guard,
            "streams": has.streams >= sending.streams,
            "wide-frames": True,  # the channel's width was checked when it was tuned
        }
        if not able[option]:
            what = "a second stream" if option == "streams" else option
            raise UserError(f"the adapter does not offer {what} on {where}; leave {option} out")
