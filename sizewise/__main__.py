import gc
import signal
import sys


def start() -> None:
    """The imports take long enough for a signal to land in them. A server takes those once it has its handlers."""
    if sys.argv[1:2] in (["up"], ["worker"], ["dispatcher"]) and sys.platform == "linux":
        signal.pthread_sigmask(
            signal.SIG_BLOCK, {signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2, signal.SIGTTIN, signal.SIGTTOU}
        )
    gc.set_threshold(20_000, 10, 10)  # Imports and requests make little garbage.
    try:
        from sizewise.cli import main

        main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    start()
