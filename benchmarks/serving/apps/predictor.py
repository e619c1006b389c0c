"""One model behind Flask or FastAPI. MODEL names its library. `/predict?n=…` costs in proportion to n.

It sets no thread count, and makes one prediction as it loads, as services do.
"""

import os

import numpy as np

rng = np.random.default_rng(1)


def with_torch():
    import torch
    from transformers import AutoModel

    model = AutoModel.from_pretrained("sentence-transformers/all-MiniLM-L6-v2", local_files_only=True).eval()
    return torch.inference_mode()(lambda n: model(torch.from_numpy(tokens(n))).last_hidden_state.mean())


def with_onnxruntime():
    import onnxruntime

    session = onnxruntime.InferenceSession(os.environ["ONNX_FILE"])

    def predict(n):
        ids = tokens(n)
        inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        return session.run(None, inputs)[0].mean()

    return predict


def with_lightgbm():
    import lightgbm

    booster, rows = lightgbm.Booster(model_file=os.environ["LIGHTGBM_FILE"]), rng.random((2**15, 20))
    return lambda n: booster.predict(rows[: 8 * n]).mean()


def tokens(n):
    return rng.integers(1000, 20000, (max(n // 256, 1), min(n, 256)))


predict = globals()[f"with_{os.environ['MODEL']}"]()
predict(64)


def flask():
    from flask import Flask, request

    app = Flask(__name__)
    app.get("/predict")(lambda: {"score": float(predict(int(request.args["n"])))})
    return app


def fastapi():
    from fastapi import FastAPI

    app = FastAPI()

    @app.get("/predict")
    def score(n: int):
        return {"score": float(predict(n))}

    return app
