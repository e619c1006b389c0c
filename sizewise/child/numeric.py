"""Libraries that compute in native threads or on a GPU. A slot is a core, so each request gets one thread."""

import os
import sys
from typing import Any

_FAMILIES = (
    # Each of these falls back on the first, so setting some would override a user who has set another.
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "NUMEXPR_NUM_THREADS"),
    ("RAYON_NUM_THREADS",),
    ("ORT_INTRA_OP_NUM_THREADS",),
)
REMEDIES = {
    "onnxruntime": "set intra_op_num_threads = 1 in its SessionOptions, and ORT_DISABLE_TELEMETRY=1",
    "lightgbm": "pass num_threads=1 or n_jobs=1, also to predict",
    "xgboost": "pass nthread=1 or n_jobs=1",
    "tensorflow": "its threads cannot be avoided",
    "jax": "its threads cannot be avoided",
    "torch": "use torch.set_num_threads(1), or leave OMP_NUM_THREADS unset",
    "tokenizers": "set TOKENIZERS_PARALLELISM=false, or from version 1 on call tokenizers.set_max_threads(1)",
    "sklearn": "leave OMP_NUM_THREADS unset, and pass n_jobs=1",
    "numpy": "leave OMP_NUM_THREADS and OPENBLAS_NUM_THREADS unset",
}
"""How to keep each from starting threads. Those that heed no variable come first, as the likeliest cause."""


def thread_limits(threads: int) -> dict[str, str]:
    """The variables to add to the environment. What the user has set stays."""
    limits = {name: str(threads) for each in _FAMILIES if not os.environ.keys() & each for name in each}
    if threads == 1:  # onnxruntime's telemetry keeps a thread and a database open, which a fork would break.
        switches = {"TOKENIZERS_PARALLELISM": "false", "ORT_DISABLE_TELEMETRY": "1"}
        limits |= {name: value for name, value in switches.items() if name not in os.environ}
    return limits


def limit_tokenizers() -> None:
    """Limit the threads of tokenizers 1, which reads no variable. A limit that the application has set stays."""
    tokenizers: Any = sys.modules.get("tokenizers")
    limit = os.environ.get("RAYON_NUM_THREADS", "").lstrip("0")
    if hasattr(tokenizers, "set_max_threads") and limit.isdecimal():
        chosen = tokenizers.get_max_threads()
        tokenizers.set_max_threads(None)
        tokenizers.set_max_threads(int(limit) if chosen == tokenizers.get_max_threads() else chosen)


def loaded_libraries() -> list[str]:
    return [name for name in REMEDIES if name in sys.modules]


def uses_cuda() -> bool:
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    return bool(cuda and cuda.is_initialized())
