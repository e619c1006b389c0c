"""A sentence-embedding service on ONNX Runtime. It knows nothing of Sizewise. See docs/operate/models.md."""

import numpy as np
import onnxruntime
from flask import Flask, request
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

MODEL = "Xenova/all-MiniLM-L6-v2"

app = Flask(__name__)
tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json", local_files_only=True))
tokenizer.enable_truncation(256)
tokenizer.enable_padding()
session = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx", local_files_only=True))


@app.post("/embed")
def embed():
    encoded = tokenizer.encode_batch(request.get_json(force=True)["texts"])
    ids, mask = np.array([each.ids for each in encoded]), np.array([each.attention_mask for each in encoded])
    [states] = session.run(None, {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids})
    return {"embeddings": ((states * mask[..., None]).sum(1) / mask.sum(1, keepdims=True)).tolist()}
