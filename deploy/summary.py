"""What `up` and `check` say about a cluster."""

import json
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence

from sizewise.config.address import Address
from sizewise.config.backends import BackendSettings
from sizewise.config.clusterfile import reachable
from sizewise.config.settings import DEFAULT_POLICY, DispatcherSettings, WorkerSettings
from sizewise.config.units import format_time
from sizewise.deploy.launching.member import DispatcherMember, WorkerMember
from sizewise.deploy.planning.plan import Deployment, burns_cpu
from sizewise.runtime.machine import cores


def describe(plan: Deployment) -> Iterator[str]:
    dispatchers, workers = plan.layout.dispatchers, plan.layout.workers
    front = dispatchers[0]
    facts = [front.policy or ("the default policy" if front.backend else DEFAULT_POLICY)]
    for noun, named in (("other worker", front.worker), ("backend", front.backend)):
        facts += [_counted(len(named), noun)] if named else []
    yield f"{_counted(len(dispatchers), 'dispatcher')}: {', '.join(facts)}"
    for kind, count in Counter(map(_kind, workers)).items():
        yield f"{_counted(count, 'worker')}: {kind}"
    machine = f"this machine's {_counted(cores(), 'core')}"
    if plan.fitted:
        slowed = f"a job of size 25ms takes {format_time(0.025 / plan.fitted)}"
        yield f"Speed {plan.fitted:g} was picked to fit {machine}, so {slowed}. --speed overrides it."
    if (wanted := sum(worker.speed * worker.slots for worker in filter(burns_cpu, workers))) > cores():
        yield f"When busy, the cpu workers need {wanted:g} cores, more than {machine}, and will fall behind."


def addresses(dispatchers: Sequence[DispatcherMember], workers: Sequence[WorkerMember]) -> Iterator[str]:
    for dispatcher in dispatchers:
        admin = dispatcher.addresses.get("admin")
        front = _front(dispatcher.settings, dispatcher.addresses["listen"])
        yield row(dispatcher.name, front, *([f"status page {url(admin)}"] if admin else []))
    for worker in workers:
        others = (f"{name} {at}" for name, at in worker.addresses.items() if name != "listen")
        yield row(worker.name, str(worker.addresses["listen"]), *others)


def describe_standalone(plan: Deployment, listen: Address, admin: Address | None) -> Iterator[str]:
    [front], workers = plan.layout.dispatchers, plan.layout.workers
    yield f"{_counted(len(workers), 'serving process', 'es')}: {_kind(workers[0])}"
    if (workers[0].asgi or workers[0].serve) and not (workers[0].processes or workers[0].affinity):
        yield "Copies of a server share no memory. If yours keeps sessions there, give --processes 1."
    yield ""
    yield row("listening on", _front(front, listen), *([f"status page {url(admin)}"] if admin else []))
    yield from invitation(plan, listen)


def invitation(plan: Deployment, listen: Address) -> list[str]:
    """Return the lines that suggest a first request, which suits what is served."""
    front, workers = plan.layout.dispatchers[0], plan.layout.workers
    models = [model for text in front.backend for model in BackendSettings.parse(text).models]
    options, target = [], ""
    if models:
        chat = {"model": models[0], "messages": [{"role": "user", "content": "Hello"}]}
        options, target = ["-H", "Content-Type: application/json", "-d", json.dumps(chat)], "v1/chat/completions"
    elif any(each.command for each in workers):
        options = ["--data-binary", "some input", "--output", "-"]
    elif any(not each.code for each in workers):
        options = ["-H", "Job-Size: 25ms"]
    elif workers and (root := (workers[0].root_path or "").strip("/")):
        target = f"{root}/"
    path = listen.path
    where = ["--unix-socket", path, f"http://localhost/{target}"] if path else [_front(front, listen) + target]
    return ["", "Try it, then stop it with Ctrl-C:", f"  {shlex.join(['curl', '-i', *options, *where])}"]


def row(name: str, *cells: str) -> str:
    return f"  {name:<14} " + "   ".join(cells)


def url(address: Address, scheme: str = "http") -> str:
    return str(address) if address.path else f"{scheme}://{reachable(address)}/"


def _front(settings: DispatcherSettings, listen: Address) -> str:
    return url(listen, "https" if settings.tls_cert else "http")


def _kind(worker: WorkerSettings) -> str:
    task = f"{worker.code[0]} {shlex.quote(worker.code[1])}" if worker.code else f"{worker.task or 'cpu'} task"
    speed = "" if worker.code and worker.speed == 1 else f"speed {worker.speed:g}, "
    return f"{worker.scheduler}, {task}, {speed}{_counted(worker.slots, 'slot')}"


def _counted(count: int, noun: str, plural: str = "s") -> str:
    return f"{count} {noun}{'' if count == 1 else plural}"
