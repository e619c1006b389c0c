"""Holds a model of 300 MB, and reads a part of it for each request."""

import numpy as np
from flask import Flask

app = Flask(__name__)
rng = np.random.default_rng()
weights = rng.random((37_500, 1000))


@app.get("/")
def score():
    first = rng.integers(len(weights) - 2000)
    return {"score": weights[first : first + 2000].sum()}
