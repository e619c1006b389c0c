"""An ordinary Flask application, with a cheap route and a CPU-heavy one. It knows nothing of Sizewise.

See docs/operate/applications.md. It needs `pip install flask`.
"""

from random import Random

from flask import Flask

app = Flask(__name__)


@app.get("/products/<int:product>")
def show(product: int) -> dict[str, float]:
    return {"product": product, "price": price_of(product)}


@app.get("/products/<int:product>/forecast")
def forecast(product: int) -> dict[str, float]:
    """The likely range of the price in a year, by simulating 250 trading days."""
    rng, outcomes = Random(product), []
    for _ in range(1000):
        price = price_of(product)
        for _ in range(250):
            price *= rng.lognormvariate(0, 0.01)
        outcomes.append(round(price, 2))
    outcomes.sort()
    return {"product": product, "low": outcomes[50], "high": outcomes[-50]}


def price_of(product: int) -> float:
    return 10.0 + product % 90
