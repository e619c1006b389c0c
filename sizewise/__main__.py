import sys


def start() -> None:
    """The imports take long enough for a Ctrl-C to land in them."""
    try:
        from sizewise.cli import main

        main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    start()
