"""The messages on a link between a dispatcher and a worker. `docs/reference/protocol.md` gives their order.

Each is a msgpack array of its tag and its fields. Decoding checks every type and range given here.
"""

from typing import Annotated

from msgspec import Meta, Struct

VERSION = 1

Amount = Annotated[float, Meta(ge=0, le=1e18)]
Signed = Annotated[float, Meta(ge=-1e18, le=1e18)]
Factor = Annotated[float, Meta(ge=1e-3, le=1e3)]
Whole = Annotated[int, Meta(ge=0)]
Slots = Annotated[int, Meta(ge=1, le=65536)]
Status = Annotated[int, Meta(ge=101, le=999)]
Headers = tuple[tuple[bytes, bytes], ...]
Endpoints = tuple[int, str, int]
"""Of a client's connection: its port, and the address and port that it has connected to."""
NO_ENDPOINTS = 0, "", 0


class _Message(Struct, array_like=True, gc=False):
    pass


# The handshake.


class Hello(_Message, tag=0):
    """Opens a link. The version is the first field in every version of the protocol."""

    version: int
    nonce: bytes = b""
    heartbeat_timeout: Annotated[float, Meta(ge=0.01, le=1e6)] = 1.5


class Challenge(_Message, tag=1):
    nonce: bytes


class Proof(_Message, tag=2):
    mac: bytes


class Welcome(_Message, tag=3):
    mac: bytes
    speed: Annotated[float, Meta(ge=1e-9, le=1e9)]
    slots: Slots
    widest: Slots
    """The most slots that one job may need here."""
    scheduler: str
    task: str
    tells_starts: bool = False
    """Whether it heeds a `Submit`'s `suspect`."""
    credits_uploads: bool = False
    """Whether it heeds a `Submit`'s `windowed`."""
    admin: Annotated[str, Meta(max_length=300)] = ""
    """Where its admin port listens, if it has one."""


class Bye(_Message, tag=4):
    """Why the sender is closing the link."""

    reason: str


# From the dispatcher.


class Subscribe(_Message, tag=5):
    """What the dispatcher's policy wants to be told. It also empties this worker's place in the I-queue."""

    reports: bool = False
    resets: bool = False
    idle_threshold: Annotated[int, Meta(ge=0, le=1000)] = 0
    """Join an I-queue on having fewer jobs than this; 0 for never."""
    idle_choices: Slots = 1
    """Join the shortest of this many I-queues."""
    overruns: bool = False
    first_resets: bool = False
    """Leave out a reset if no job has come over this link since the last."""
    only_news: bool = False
    """Leave out a report if a `Forecast` is near enough. Resets ride on reports, and reports on replies."""
    place: bool = False
    """Tell this dispatcher its `Place`."""
    standby: bool = False
    """The worker is outside this dispatcher's subset, so heartbeats are rare."""


class Submit(_Message, tag=6):
    id: Whole
    size: Amount
    work: Amount
    value: Amount
    slots: Slots
    method: str = "GET"
    target: bytes = b"/"
    headers: Headers = ()
    client: str = ""
    secure: bool = False
    length: Whole = 0
    """Of the whole body. What `body` lacks follows in `Upload` messages."""
    body: bytes = b""
    peer: str = ""
    """The proxy or client that the request came from. If empty, that is `client`, and the headers are unchecked."""
    guessed: bool = False
    websocket: bool = False
    """The client asks for one. After a `Reply` of 101, `Upload` carries its bytes and `Credit` goes both ways."""
    suspect: bool = False
    """It has lost a worker. Send `Kept` before it begins, so that it is not blamed if this one is lost first."""
    route: str = ""
    windowed: bool = False
    """The dispatcher waits for `Credit` as it sends the body."""
    endpoints: Endpoints = NO_ENDPOINTS
    is_http11: bool = True
    """Whether the client speaks HTTP/1.1, and not 1.0."""
    tenant: str = ""
    weight: Factor = 1.0
    priority: Factor = 1.0
    request_id: str = ""
    request_start: str = ""
    """To add as X-Request-ID and X-Request-Start, unless empty."""


class Upload(_Message, tag=7):
    id: Whole
    data: bytes


class Credit(_Message, tag=8):
    """The other end may send this many more bytes of a job's response or body, or into its WebSocket."""

    id: Whole
    size: Whole


class Cancel(_Message, tag=9):
    """Nobody waits for the job any more."""

    id: Whole
    patience: Amount | None = None
    """For how long it may still run, if it has begun and is the user's code."""


class Shed(_Message, tag=20):
    """The dispatcher is full. Refuse this job, unless that would harm it: only the worker knows if it has begun."""

    id: Whole


class QueueLength(_Message, tag=10):
    """The answer to a `Probe`."""

    probe: Whole
    length: Whole


class Heartbeat(_Message, tag=11):
    """The worker answers with a `Report`, before it starts any job that follows."""


# From the worker.


class Report(_Message, tag=15):
    """The worker's state, with every dispatcher's jobs in it."""

    received: Whole = 0
    """How many jobs have come over this link, so that the dispatcher can add those still on their way."""
    jobs: Whole = 0
    used: Whole = 0
    """The slots that those jobs need."""
    value: Amount = 0.0
    running: list[Signed] = []
    """Size less age for each slot's worth of job in service; negative once it has outlived its size."""
    pace: Amount = 0.0
    """The work that each of those gets in a second."""
    waiting: list[Amount] = []
    """The same for the rest. In a long queue each entry stands for an equal share of all the jobs."""
    dispatchers: Whole = 1
    foreseeable: bool = False
    """Until the next report, go by a `Forecast`."""
    punctual: bool = False
    """Jobs have been ending when their sizes said, so take it that they go on doing so."""
    reset: Whole | None = None
    """The digest of an `Empty` that rides along."""


class Reply(_Message, tag=12):
    """A response's head and the start of its body. The times are the job's so far."""

    id: Whole
    status: Status
    reason: bytes
    headers: Headers
    body: bytes
    last: bool
    queue: Amount = 0.0
    service: Amount = 0.0
    report: Report | None = None


class Chunk(_Message, tag=13):
    id: Whole
    body: bytes
    last: bool
    queue: Amount = 0.0
    service: Amount = 0.0


class Failed(_Message, tag=14):
    id: Whole
    status: Annotated[int, Meta(ge=400, le=504)]
    detail: str


class Kept(_Message, tag=21):
    """The job has begun: the answer to a `Shed`, or the word that a `suspect` one asks for."""

    id: Whole


class Overrun(_Message, tag=22):
    """The job is still running, and has had far more service than its size."""

    id: Whole
    service: Amount


class Empty(_Message, tag=16):
    """A Guardrails reset: the worker has no jobs, and had received those that hash to `digest`."""

    digest: Whole


class Join(_Message, tag=17):
    """Put this worker in your I-queue."""


class Probe(_Message, tag=18):
    """How long is your I-queue?"""

    probe: Whole


class Place(_Message, tag=23):
    """This dispatcher's place in the worker's random order of them, from 0. A random fraction breaks ties."""

    place: Amount


class Draining(_Message, tag=19):
    """Send no more jobs, and close the link when the last has been answered."""


Message = (
    Hello
    | Challenge
    | Proof
    | Welcome
    | Bye
    | Subscribe
    | Submit
    | Upload
    | Credit
    | Cancel
    | Shed
    | QueueLength
    | Heartbeat
    | Reply
    | Chunk
    | Failed
    | Kept
    | Overrun
    | Report
    | Empty
    | Join
    | Probe
    | Place
    | Draining
)


def fold(digest: int, job_id: int) -> int:
    """Extend a link's running hash by one job. Unlike `hash()`, it is the same in every process."""
    return (digest * 1_000_003 + job_id + 1) % (2**61 - 1)
