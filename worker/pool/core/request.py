"""What the pool speaks of: a request, its states, a process, and the commands that act on them."""

import math
from enum import Enum, auto
from typing import Any

from sizewise.model.job import Job


class State(Enum):
    UPLOADING = auto()
    """Its body is still coming."""
    IN_LANE = auto()
    """It is tiny, and waits for the next process that the fast lane frees."""
    FAST = auto()
    """It is tiny or small, and runs without a slot."""
    QUEUED = auto()
    """It waits for a slot, and has no process yet."""
    WAITING = auto()
    """It waits for a process."""
    RUNNING = auto()
    PAUSED = auto()
    ASLEEP = auto()
    """Its process wants no core, so it holds no slot."""
    BLOCKED = auto()
    """Under `--size-is wall`, it is paused until its reader catches up."""
    SHARING = auto()
    """It runs beside others in a copy of a server, without a slot."""
    INTERRUPTED = auto()
    """It has been told to end, and runs without a slot until it has."""
    ENDED = auto()


UPLOADING, IN_LANE, FAST, QUEUED, WAITING, RUNNING, PAUSED, ASLEEP, BLOCKED, SHARING, INTERRUPTED, ENDED = State
_KEPT_WAITING = IN_LANE, QUEUED, WAITING, PAUSED, BLOCKED, UPLOADING


class Command(Enum):
    START = auto()
    """Give the request to its `process`."""
    PAUSE = auto()
    RESUME = auto()
    LOWER = auto()
    """Put the request's process into the kernel's idle class."""
    RAISE = auto()
    """Undo that. The request may have ended since."""
    SAMPLE = auto()
    """Measure the request, and answer with `Pool.sampled`."""
    INTERRUPT = auto()
    SPAWN = auto()
    """Start a process, and answer with `ProcessSet.spawned`."""
    DISMISS = auto()
    """Ask the process to exit."""


START, PAUSE, RESUME, LOWER, RAISE, SAMPLE, INTERRUPT, SPAWN, DISMISS = Command
Commands = list[tuple[Command, Any]]
"""Each with its request or its process."""


class Request:
    state = UPLOADING
    process: "Process | None" = None
    waited = 0.0
    """Seconds for which the pool has kept it from running, up to `since`."""
    waited_to_begin = 0.0
    began_within_base = False
    memory = 0
    """The most bytes that it has been seen to take."""
    unwanted = False
    """Whether its client has left, so that it is out of the scheduler and gets only slots that are left over."""
    session: int | None = None
    """Requests of one session go to one copy of a server."""
    began = math.inf
    sampled_at = sample_due = last_turn = -math.inf

    def __init__(self, job: Job, guessed: bool = False, websocket: bool = False) -> None:
        self.job, self.guessed, self.websocket = job, guessed, websocket
        self.since = job.arrival
        """When it entered its state."""

    @property
    def low(self) -> bool:
        return self.process is not None and self.process.low

    def enter(self, state: State, now: float) -> None:
        if self.state in _KEPT_WAITING:
            self.waited += now - self.since
        self.state, self.since = state, now

    def waiting_time(self, now: float) -> float:
        return self.waited + now - self.since if self.state in _KEPT_WAITING else self.waited

    def paused_time(self, now: float) -> float:
        return self.waiting_time(now) - self.waited_to_begin

    def running_time(self, now: float) -> float:
        """Return the seconds for which it has run or slept."""
        return (self.since if self.state in _KEPT_WAITING else now) - self.job.arrival - self.waited


class Process:
    def __init__(self) -> None:
        self.requests: dict[Request, None] = {}
        """The oldest first."""
        self.owner: Request | None = None
        """The request that is charged for the process's CPU time, and with which it is paused."""
        self.served = self.tunnels = 0
        self.idle_since = 0.0
        self.retired = False
        """Whether it only finishes what it has."""
        self.low = False
        """Whether it is in the kernel's idle class."""
        self.failed = self.proven = False
        """Whether its last answer was a server's error, and whether any has not been."""

    def has_own_work(self) -> bool:
        """Return whether it has work apart from requests. This is asked before it would retire as idle."""
        return False
