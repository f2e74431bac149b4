from crelay_tun.protocol.phy import ladder
from crelay_tun.protocol.rates.driver_rates import REMEMBERED, SURE, DriverRates
from crelay_tun.protocol.transceiver import UNCOUNTED

RATES = ladder()


def exchange(driver, asked, real, first=1):
    for counter, rate in enumerate(asked, first):
        driver.told(counter & 0xFFFF, real(driver.ask(rate, counter, True)))


def test_a_driver_that_obeys_keeps_every_rate():
    driver = DriverRates(RATES)
    exchange(driver, RATES * 3, lambda rate: rate.mbps, first=0xFFF0)
    assert (driver.usable, driver.stuck) == (RATES, None)


def test_a_driver_that_ignores_only_the_mcs_index_loses_only_those_rates():
    driver = DriverRates(RATES)
    exchange(driver, RATES * SURE, lambda rate: rate.mbps if rate.mcs is None else 1.0)
    assert driver.stuck is None
    assert driver.usable == tuple(rate for rate in RATES if rate.mcs is None)


def test_one_frame_told_of_many_times_or_long_ago_proves_nothing():
    driver = DriverRates(RATES)
    for counter in range(1, REMEMBERED + 10):
        driver.ask(RATES[-1], counter, True)
    for counter in [REMEMBERED] * 10 + [1, 2, 3, 4]:
        driver.told(counter, 1.0)
    assert driver.stuck is None


def test_a_door_frame_is_not_taken_for_the_frame_before_it():
    driver, slow, fast = DriverRates(RATES), RATES[0], RATES[-1]
    for counter in range(1, 4 * SURE, 2):
        driver.ask(fast, counter, True)
        driver.ask(slow, counter + UNCOUNTED, False)
        driver.ask(fast, counter + 1, True)
        driver.told(counter, fast.mbps)
    assert (driver.usable, driver.stuck) == (RATES, None)
