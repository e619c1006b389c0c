"""Real llama.cpp servers on one thread each, and prompts for them."""

import os
import subprocess
import time
import urllib.request
from contextlib import suppress
from pathlib import Path
from random import Random

from benchmarks.sizes.kinds import text
from tests.integration.processes import free_port


class Llama:
    def __init__(self, program: str, model: Path, parallel: int = 1) -> None:
        self.port = free_port()
        self.address = f"127.0.0.1:{self.port}"
        flags = f"--host 127.0.0.1 --port {self.port} -t 1 -tb 1 -fa on --no-op-offload -c 4096 -np {parallel}"
        self._command = [program, "-m", str(model), *flags.split()]

    def start(self) -> None:
        environment = {**os.environ, "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen(self._command, env=environment, **quiet)

    def __enter__(self) -> "Llama":
        self.start()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        while self._process.poll() is None:
            with suppress(OSError), direct.open(f"http://{self.address}/health"):
                return self
            time.sleep(0.1)
        raise SystemExit(f"{self._command} did not start")

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()


THINGS = [
    "France",
    "Peru",
    "Japan",
    "Kenya",
    "Canada",
    "Norway",
    "Egypt",
    "India",
    "Chile",
    "Italy",
    "Spain",
    "Nepal",
]
QUESTIONS = "What is the capital of {}? Answer in a few words.", "Name the main language of {} in one word."


def user(content: str) -> dict[str, str]:
    return {"role": "user", "content": content}


def short_chat(rng: Random) -> dict:
    """It sets a high cap, and stops early."""
    question = rng.choice(QUESTIONS).format(rng.choice(THINGS))
    return {"messages": [user(question)], "max_tokens": rng.choice([16, 64, 128, 256, 512])}


def document(rng: Random, words: int = 400) -> dict:
    return {"messages": [user(f"{text(rng, words)}\nSummarise this.")], "max_tokens": rng.randint(8, 16)}


def essay(rng: Random) -> dict:
    prompt = f"Write a long essay about the history of {rng.choice(THINGS)}."
    return {"messages": [user(prompt)], "max_tokens": rng.choice([16, 32, 64, 128])}
