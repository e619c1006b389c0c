"""How well sizes are learned on a real llama.cpp server, from its first request on.

    python -m benchmarks.sizes.llama MODEL.gguf [--server PATH]

Short chats, long documents and essays, 160 in all, go one at a time through a dispatcher with one slot. The same
requests and times are then put through each other size source.
"""

import json as jsonlib
import tempfile
from pathlib import Path
from random import Random

import cyclopts
import numpy as np
import openai
from scipy.stats import spearmanr

from benchmarks.support import llama
from benchmarks.support.checks import Check, Row, conclude
from tests.dispatcher.sizes.driven import Sizes
from tests.integration.processes import Processes

FLAGS = "--backend-slots=1", "--health-path=/health", "--affinity=prompt"
MIX = [llama.short_chat] * 38 + [llama.document] * 23 + [llama.essay] * 19


def row(source: str, sizes: list[float], works: list[float]) -> Row:
    figures: dict[str, object] = {"sizes": source}
    for name, part in ("all", slice(None)), ("first_80", slice(80)), ("next_80", slice(80, None)):
        figures[f"{name}_correlation"] = round(spearmanr(sizes[part], works[part])[0], 2)
    return {**figures, "within_2": round(np.mean(np.abs(np.log2(np.divide(sizes, works))) <= 1), 2)}


def main(model: Path, *, server: str = "llama-server", seed: int = 1, json: bool = False) -> None:
    rng = Random(seed)
    asked = [kind(rng) for _ in range(2) for kind in rng.sample(MIX, len(MIX))]
    with llama.Llama(server, model) as backend, Processes() as start, tempfile.NamedTemporaryFile() as log:
        dispatcher = start.dispatcher([], f"--backend={backend.address}", f"--access-log={log.name}", *FLAGS)
        client = openai.OpenAI(base_url=f"{dispatcher.url}/v1", api_key="none", max_retries=0)
        for request in asked:
            client.chat.completions.create(model="any", seed=seed, **request)
        predictors = dispatcher.status()["routes"][0]["predictors"]
        dispatcher.popen.terminate()
        dispatcher.popen.wait()
        logged = [jsonlib.loads(line) for line in log]
    works = [each["work"] for each in logged]
    rows = [{**row("live", [each["size"] for each in logged], works), "predictors": ", ".join(predictors)}]
    for spec in ("auto", "json:field=max_tokens", "json:field=max_tokens,unit=30ms"):
        sizes, bodies = Sizes(spec), (jsonlib.dumps(request).encode() for request in asked)
        rows.append(
            row(spec, [sizes.teach(work, "/", body) for work, body in zip(works, bodies, strict=True)], works)
        )
    conclude({"sizes": rows}, [Check("1 − rank correlation", round(1 - rows[0]["all_correlation"], 2), 0.3)], json)


if __name__ == "__main__":
    cyclopts.run(main)
