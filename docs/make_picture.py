"""Write docs/pictures/watch.png from a real run of the demo: `python -m docs.make_picture`."""

import signal
from contextlib import closing
from pathlib import Path

from tests.browser import browser_page
from tests.integration.processes import Process

if __name__ == "__main__":
    with browser_page() as page, closing(Process("demo", "--watch", "--listen=0")) as demo:
        page.set_viewport_size({"width": 1400, "height": 1180})
        page.goto(demo.wait_ready().url)
        page.wait_for_selector("#verdict:text('over 5 s')", timeout=60_000)
        page.screenshot(path=Path(__file__).parent / "pictures/watch.png")
        demo.signal(signal.SIGINT)
        demo.popen.wait()
