"""Prints where the locustfile is installed: `locust -f "$(python -m sizewise.loadgen.locustpath)"`."""

from pathlib import Path

LOCUSTFILE = Path(__file__).resolve().with_name("locustfile.py")

if __name__ == "__main__":
    print(LOCUSTFILE)
