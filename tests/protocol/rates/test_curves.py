import math

import pytest

from crelay_tun.lab import curves as channel
from crelay_tun.protocol.phy import RATES, ht, ladder
from crelay_tun.protocol.rates import curves


@pytest.mark.parametrize("name", RATES)
@pytest.mark.parametrize("share", [0.001, 0.01, 0.1])
def test_the_table_is_within_half_a_db_of_the_simulated_decoder(name, share):
    rate = RATES[name]
    db = curves.curve_of(rate).signal(share)
    assert channel.bad_share(rate.coding, db + 0.5) < share < channel.bad_share(rate.coding, db - 0.5)


@pytest.mark.parametrize("share", [0.0005, 0.02, 0.3])
def test_damage_reads_back_the_signal(share):
    curve = curves.curve_of(RATES["mcs3"])
    assert curve.share(curve.signal(share)) == pytest.approx(share)


def test_a_frame_with_some_bad_bytes_is_still_worth_most_of_itself():
    curve = curves.curve_of(RATES["mcs3"])
    assert curve.worth(curve.signal(0.03), long=True) > 0.75
    assert curve.worth(curve.signal(0.3), long=True) < 0.01


def test_wider_and_doubled_rates_need_more_signal():
    cliffs = [curves.curve_of(rate).cliff for rate in (ht(3), ht(3, wide=True), ht(11, wide=True))]
    assert cliffs == pytest.approx([cliffs[0], cliffs[0] + 3, cliffs[0] + 6])


@pytest.mark.parametrize("db", [-1e9, -20, 0, 50, 1e9])
def test_any_signal_gives_worths_between_0_and_1(db):
    for spread in 0.0, 3.0, 1e9:
        assert all(
            0 <= worth <= 1 + 1e-9 and math.isfinite(worth) for worth in curves.table(ladder(), True).worths(db, spread)
        )
