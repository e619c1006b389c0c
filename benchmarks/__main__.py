"""Every benchmark that docs/reference/benchmarks.md quotes, with the flags that gave its figures.

    python -m benchmarks [WORD…]

With words, it runs only the commands that contain one of them. All together take over an hour, and need root.
"""

import shlex
import subprocess
import sys

QUOTED = (
    "serving.experts mix shop --duration 8",
    "serving.experts backlog stretch",
    "serving.experts pandoc fastapi --load 0.8 --duration 6",
    "serving.experts neighbour --duration 6",
    "serving.experts quota --load 0.8 --duration 8",
    "serving.experts mix backlog --unprivileged --peer split --load 0.92 --duration 8",
    "serving.growth",
    "fairness.floods small --seconds 4 --plot docs/pictures/flood.svg",
    "fairness.floods --seconds 4 --no-gunicorn",
    "serving.wsgi plain wagtail --rounds 2",
    "serving.servers plain --rounds 2",
    "failures.faults",
    "failures.deploys",
    "balancing.overhead --rounds 3",
    "balancing.response_time --balancer-counts 1 --duration 5 --plot docs/pictures/response-time.svg",
    "balancing.response_time --balancer-counts 4 --srpt-only --task timer --duration 5",
    "fairness.overload overload --seconds 18 --seeds 1 --no-gunicorn",
    "simulated.subsets --picture docs/pictures/messages.svg",
)


def main(*words: str) -> None:
    missed = []
    for command in (each for each in QUOTED if not words or any(word in each for word in words)):
        print(f"\npython -m benchmarks.{command}\n", flush=True)
        if subprocess.run([sys.executable, "-m", *shlex.split(f"benchmarks.{command}")]).returncode:
            missed.append(command)
    if missed:
        raise SystemExit("These failed, or missed a target:\n" + "\n".join(missed))


if __name__ == "__main__":
    main(*sys.argv[1:])
