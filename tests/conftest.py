"""What keeps a test's verdict from depending on the machine, or on how pytest was started."""

import signal

from hypothesis import HealthCheck, settings

settings.register_profile(
    "repeatable", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")

# A shell's background job and `nohup` ignore these, and so would every program that a test starts and then signals.
for number, usual in (signal.SIGINT, signal.default_int_handler), (signal.SIGHUP, lambda *_: None):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, usual)
