import gc
import sys


def start() -> None:
    """The imports take long enough for a Ctrl-C to land in them."""
    gc.set_threshold(20_000, 10, 10)  # Imports and requests make little garbage.
    try:
        from sizewise.cli import main

        main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    start()
