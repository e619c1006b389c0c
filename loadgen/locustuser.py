"""An open-loop user for Locust. Locust patches any process that imports it, so only a locustfile imports this.

Locust's own users wait for a response before they send again, so a slow server lowers their rate. This one only
keeps a schedule, and starts a greenlet for each request. Each process that has users takes an equal share of the
rate, and splits it among the users that it has at the moment. So the sum is one Poisson source while they come and
go.

It takes its arrivals from the same `Workload` as `loadgen.live.client`, but cannot send with that client. Locust
runs on gevent and not on asyncio, and counts only the requests that its own client has sent.
"""

import itertools
import sys
import time
from typing import Any

from gevent import get_hub, sleep, spawn  # type: ignore[import-untyped]
from gevent.pool import Group  # type: ignore[import-untyped]
from locust import FastHttpUser, events, task
from locust.argument_parser import LocustArgumentParser
from locust.contrib.fasthttp import ResponseContextManager
from locust.env import Environment
from locust.exception import StopUser
from locust.runners import MasterRunner

from sizewise.errors import UsageError
from sizewise.loadgen.live.locust_plan import OPTIONS, LocustRun, flag, plan_of
from sizewise.loadgen.request import job_headers
from sizewise.model.job import Job
from sizewise.runtime.process import allow_many_files

_SENDERS = "sizewise_senders"
"""The master's message of how many of its workers have users."""


class OpenLoopUser(FastHttpUser):
    abstract = True
    concurrency = 10_000
    network_timeout = 600.0

    began = 0.0
    """When this process started the test."""
    streams = itertools.count()
    running = 0
    """The users in this process."""

    def request(self, url: str, job: Job, **options: Any) -> ResponseContextManager:
        """Override this to send something else. Pass `options` on to the client."""
        return self.client.get(url, headers=job_headers(job), **options)

    def on_start(self) -> None:
        self._urls = [url.strip() for url in str(self.host).split(",")]
        self._open, self._due = Group(), time.monotonic()
        self._plan: LocustRun | None = None
        OpenLoopUser.running += 1
        sleep(0)  # Those that start together are counted before any of them draws.
        self._draw()
        self.wait()  # type: ignore[no-untyped-call]

    def on_stop(self) -> None:
        OpenLoopUser.running -= 1
        try:
            self._open.join(timeout=self.environment.stop_timeout or 0)
        finally:
            self._open.kill(block=False)

    def wait_time(self) -> float:
        return max(self._due - time.monotonic(), 0)

    @task
    def arrive(self) -> None:
        assert self._plan
        name = self._plan.name(self._job.work, self._due - self.began)
        self._open.spawn(self._send, self._urls[self._target], self._job, name, self._due)
        self._draw()

    def _draw(self) -> None:
        """The next job and its time. The options are read each time, since the web page can change them."""
        options = self.environment.parsed_options
        try:
            plan = plan_of(options)
        except UsageError as error:
            self.environment.events.user_error.fire(user_instance=self, exception=error, tb=None)
            raise StopUser from None
        if plan is not self._plan:
            trial = self.environment.runner.worker_index << 32 | next(self.streams)
            self._plan, self._arrivals, self._last = plan, plan.workload.arrivals(len(self._urls), trial), 0.0
        self._job, self._target = next(self._arrivals)
        gap, self._last = self._job.arrival - self._last, self._job.arrival
        self._due += gap * OpenLoopUser.running * options.senders / plan.at(self._due - self.began)[1]

    def _send(self, url: str, job: Job, name: str, due: float) -> None:
        with self.request(url, job, name=name, catch_response=True) as response:
            response.request_meta["response_time"] = (time.monotonic() - due) * 1e3


def _add_options(parser: LocustArgumentParser) -> None:
    for name, (_, default, summary) in OPTIONS.items():
        parser.add_argument(flag(name), default=default, env_var=f"SIZEWISE_{name.upper()}", help=summary)


def _prepare(environment: Environment, **_: object) -> None:
    options = environment.parsed_options
    assert options
    try:
        plan_of(options)
    except UsageError as error:
        print(f"locust: {error}", file=sys.stderr)
        sys.exit(2)
    allow_many_files()
    get_hub().loop.update_now()  # Or the time that imports took is cut from --run-time.

    options.senders, runner = 1, environment.runner

    def started(**_: object) -> None:
        OpenLoopUser.began, OpenLoopUser.streams = time.monotonic(), itertools.count()
        if isinstance(runner, MasterRunner):  # Its workers get its options with their first users.
            options.senders = max(min(runner.worker_count, runner.target_user_count), 1)

    def keep_workers_told(master: MasterRunner) -> None:
        while True:
            sleep(0.25)
            if senders := sum(each.user_count > 0 for each in master.clients.values()):
                options.senders = senders
                master.send_message(_SENDERS, senders)

    environment.events.test_start.add_listener(started)  # type: ignore[no-untyped-call]
    if isinstance(runner, MasterRunner):
        spawn(keep_workers_told, runner)
    elif runner:
        runner.register_message(_SENDERS, lambda msg, **_: setattr(options, "senders", msg.data))


events.init_command_line_parser.add_listener(_add_options)  # type: ignore[no-untyped-call]
events.init.add_listener(_prepare)  # type: ignore[no-untyped-call]
