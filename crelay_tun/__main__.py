"""The entry point of `crelay-tun`, and of `python -m crelay_tun`."""

import signal
import sys


def main() -> None:
    # Importing takes a while, and a SIGHUP meanwhile would end the process. Blocked, it waits for the daemon's handler.
    if [word.lower() for word in sys.argv[1:2]] == ["up"]:
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    from crelay_tun.cli import main as cli

    cli.main()


if __name__ == "__main__":
    main()
