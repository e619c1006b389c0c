"""Kinds of request whose cost follows something that they say. Each gives a target, a body and the true work."""

import json
import math
from random import Random

WORDS = [
    "the",
    "a",
    "of",
    "river",
    "stone",
    "market",
    "letter",
    "winter",
    "engine",
    "garden",
    "answer",
    "quickly",
    "under",
    "before",
    "and",
    "with",
]


def noisy(rng: Random, work: float) -> float:
    return work * rng.lognormvariate(0, 0.15)


def spread(rng: Random, low: float, high: float) -> int:
    return round(math.exp(rng.uniform(math.log(low), math.log(high))))


def text(rng: Random, words: int) -> str:
    return " ".join(rng.choices(WORDS, k=words))


def chat_body(prompt: str, **fields: object) -> bytes:
    return json.dumps({"model": "small", "messages": [{"role": "user", "content": prompt}], **fields}).encode()


def thumbnail(rng: Random) -> tuple[str, bytes, float]:
    side = spread(rng, 100, 2000)
    return f"/thumb?side={side}&v={rng.randrange(10**7)}", b"", noisy(rng, 0.002 + 5e-8 * side**2)


def diffusion(rng: Random) -> tuple[str, bytes, float]:
    steps = spread(rng, 1, 200)
    body = json.dumps({"params": {"steps": steps}, "seed": rng.randrange(1000)})
    return "/generate", body.encode(), noisy(rng, 0.01 * steps)


def chat(rng: Random) -> tuple[str, bytes, float]:
    """The shorter the prompt, the higher the cap, which is never reached."""
    words = spread(rng, 5, 1000)
    cap = rng.choice([256, 512, 1024] if words < 50 else [8, 16, 32])
    return "/v1/chat/completions", chat_body(text(rng, words), max_tokens=cap), noisy(rng, 0.1 + 0.007 * words)


KINDS = {"thumbnail": thumbnail, "diffusion": diffusion, "chat": chat}
