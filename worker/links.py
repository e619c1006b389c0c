"""The worker's end of its links: the handshake, jobs in, responses and state reports out."""

import asyncio
import hmac
import itertools
import logging
import math
import secrets
import time
from collections.abc import Callable

from sizewise.config.settings import BUILT_IN_TASKS
from sizewise.errors import PeerError, Refusal
from sizewise.http.classifier import Classifier
from sizewise.http.exchange import Exchange, HeaderList, Sink
from sizewise.http.proxies import Proxies
from sizewise.model.job import Job
from sizewise.runtime.clock import call_at, delayed
from sizewise.runtime.machine import CpuUse
from sizewise.runtime.spool import IN_MEMORY, IncomingBody, Spool
from sizewise.wire.codec import CHUNK, MAX_FRAME, WINDOW
from sizewise.wire.credentials import Credentials, prove
from sizewise.wire.link import BEATS, STANDBY, Link, unexpected
from sizewise.wire.messages import (
    VERSION,
    Cancel,
    Challenge,
    Chunk,
    Credit,
    Draining,
    Empty,
    Failed,
    Heartbeat,
    Hello,
    Kept,
    Message,
    Overrun,
    Proof,
    QueueLength,
    Reply,
    Shed,
    Submit,
    Subscribe,
    Upload,
    Welcome,
)
from sizewise.worker.reporter import Peer, report_gap
from sizewise.worker.service import Worker

log = logging.getLogger(__name__)

_HANDSHAKE_TIMEOUT = 10.0
_MAX_UNVERIFIED = 256
_MAX_UNREAD = 64 * 2**20
_JOB_IDS = itertools.count(2**62)
"""Each dispatcher numbers its own jobs, and so does the front of --http, from 0. These clash with none."""


class _LinkExchange(Exchange):
    def __init__(self, link: "_DispatcherLink", request: Submit) -> None:
        self._link, self.id = link, request.id
        job = Job(next(_JOB_IDS), request.size, time.monotonic(), request.value, request.slots, request.work)
        job.route, job.tenant, job.weight, job.priority = (
            request.route,
            request.tenant,
            request.weight,
            request.priority,
        )
        held = (
            (request.length if request.length <= IN_MEMORY else 0)
            + len(request.target)
            + sum(len(k) + len(v) for k, v in request.headers)
        )
        peer = request.peer or request.client
        super().__init__(
            job, request.method, request.target, request.headers, held, peer, request.client, request.secure
        )
        self.body, self.windowed = request.body, request.windowed
        self.endpoints, self.is_http11 = request.endpoints, request.is_http11
        if (request.request_id + request.request_start).isprintable():
            self.request_id, self.request_start = request.request_id, request.request_start
        self.incoming: IncomingBody | None = None
        self.length, self.guessed, self.websocket = request.length, request.guessed, request.websocket
        self._credit, self._owed, self._held = WINDOW, 0, False
        self._suspect = request.suspect

    def respond(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        self.started = True
        reply = Reply(self.id, status, reason, tuple(headers), body, last, self.queue, self.service)
        self._send(reply, len(body), last)

    def write(self, body: bytes, last: bool) -> None:
        self._send(Chunk(self.id, body, last, self.queue, self.service), len(body), last)

    def fail(self, refusal: Refusal) -> None:
        """A frame has no status above 504."""
        self._send(Failed(self.id, 503 if refusal.status == 507 else refusal.status, str(refusal)), 0, True)

    def announce_start(self) -> None:
        if self._suspect:
            self._link.send_at_once(Kept(self.id))  # It may be the end of us.

    def overran(self, service: float) -> None:
        if self._link.peer.wants.overruns:
            self._send(Overrun(self.id, service), 0, False)

    def switch(self, sink: Sink) -> None:
        self.sink = sink
        if self._link.exchanges.get(self.id) is not self:
            self.close_sink()

    def pass_on(self, sink: Sink, data: bytes) -> None:
        if self._owed > WINDOW + MAX_FRAME:
            raise PeerError("the dispatcher writes to a WebSocket without waiting for credit")
        self._owed += len(data)
        sink.feed_data(data)
        self.hold(self._held)

    def hold(self, held: bool) -> None:
        self._held = held
        if self._owed >= CHUNK and not held:
            self._link.send(Credit(self.id, self._owed))
            self._owed = 0

    def close_sink(self) -> None:
        if sink := self.sink:
            self.sink = None
            sink.feed_eof()

    def grant(self, size: int) -> None:
        exhausted, self._credit = self._credit <= 0, self._credit + size
        if exhausted and self._credit > 0 and self.source:
            self.source.resume()

    def _send(self, message: Message, size: int, last: bool) -> None:
        if self._link.exchanges.get(self.id) is not self:
            return
        self._link.send(message)
        self._credit -= size
        if last:
            del self._link.exchanges[self.id]
            self.close_sink()
            if self._link.peer.wants.reports:
                self._link.report()
        elif self._credit <= 0 and self.source:
            self.source.pause()


class _DispatcherLink(Link):
    def __init__(self, links: "Links") -> None:
        super().__init__(_HANDSHAKE_TIMEOUT)
        self._links, self._worker = links, links.worker
        self.peer = Peer(self._tell)
        self.exchanges: dict[int, _LinkExchange] = {}
        self._state: Callable[[Message], None] = self._greet
        self.report_due = False
        self._empty: Empty | None = None
        self._reply: Reply | None = None
        """The last of the next write, for a report to ride on."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._name = ":".join(map(str, (transport.get_extra_info("peername") or ["unknown"])[:2]))
        self.transport.set_write_buffer_limits(_MAX_UNREAD)
        settings = self._worker.settings
        self._receive: Callable[[bytes], None] = super().data_received
        if settings.delay:
            self._receive = delayed(settings.delay, self._receive)
            self.write = delayed(settings.delay, self._write_if_open)
        self._send_late = delayed(settings.report_delay, self.send) if settings.report_delay else None
        self._links.unverified[self] = time.monotonic()
        if len(self._links.unverified) > _MAX_UNVERIFIED:
            next(iter(self._links.unverified)).close("too many connections have not finished the handshake")

    def _write_if_open(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    def data_received(self, data: bytes) -> None:
        self._receive(data)

    def handle(self, message: Message) -> None:
        self._state(message)

    def _greet(self, hello: Message) -> None:
        if not isinstance(hello, Hello):
            raise unexpected(hello)
        if hello.version != VERSION:
            raise PeerError(f"the dispatcher speaks protocol version {hello.version}, and the worker {VERSION}")
        self._hello, self._nonce, self._state = hello, secrets.token_bytes(16), self._verify
        self.send(Challenge(self._nonce))

    def _verify(self, proof: Message) -> None:
        if not isinstance(proof, Proof):
            raise unexpected(proof)
        worker, secret, nonces = self._worker, self._links.credentials.secret, (self._hello.nonce, self._nonce)
        if not hmac.compare_digest(proof.mac, prove(secret, "dispatcher", *nonces)):
            raise PeerError("the dispatcher and the worker do not have the same secret")
        shape = worker.queue.speed, worker.queue.slots, worker.widest
        mac, tells_starts = prove(secret, "worker", *nonces), worker.tasks not in BUILT_IN_TASKS
        self.send(
            Welcome(mac, *shape, worker.settings.scheduler, worker.tasks, tells_starts, True, self._links.admin)
        )
        self._state, self.decoder.limit = self._serve, MAX_FRAME
        # Giving up on a dispatcher throws its jobs away, so the worker waits longer than the dispatcher does.
        self.period, self.patience = self._hello.heartbeat_timeout / BEATS, 3 * BEATS
        self.restart_heartbeat()
        del self._links.unverified[self]
        self._links.open[self.peer] = self
        if self._links.draining:
            self.send(Draining())
        log.info("dispatcher %s connected", self._name)

    def _serve(self, message: Message) -> None:
        match message:
            case Submit():
                self._submit(message)
            case Upload() if exchange := self.exchanges.get(message.id):
                try:
                    self._upload(exchange, message.data)
                except PeerError:
                    raise
                except Exception as error:
                    self._worker.fail(exchange, error)
            case Credit() if exchange := self.exchanges.get(message.id):
                exchange.grant(message.size)
            case Cancel() if exchange := self.exchanges.pop(message.id, None):
                exchange.close_sink()
                if message.patience is not None:
                    exchange.deadline = time.monotonic() + message.patience
                self._worker.withdraw(exchange)
                self.report()
            case Shed() if exchange := self.exchanges.get(message.id):
                if not self._worker.shed(exchange):
                    self.send(Kept(message.id))
            case Subscribe():
                self._subscribe(message)
            case QueueLength():
                self._worker.reporter.answered(self.peer, message)
            case Heartbeat():
                self._report_now()
                self.flush()  # A job that follows may be the end of us.
            case Upload() | Credit() | Cancel() | Shed():
                pass  # The job has ended meanwhile.
            case _:
                raise unexpected(message)

    def _subscribe(self, wants: Subscribe) -> None:
        old = self.peer.wants
        self._worker.reporter.subscribe(self.peer, wants)
        if wants.standby != old.standby:
            self.period = self._hello.heartbeat_timeout / BEATS * (STANDBY if wants.standby else 1)
            self.restart_heartbeat()
        if wants.reports or not old.reports:
            self._report_now()

    def _submit(self, request: Submit) -> None:
        if request.id in self.exchanges or len(request.body) > request.length:
            raise PeerError(f"job {request.id} is already here, or its body is longer than it says")
        settings = self._worker.settings
        exchange = self.exchanges[request.id] = _LinkExchange(self, request)
        self.peer.count(request.id, request.size, exchange.job.arrival)
        exchange.deadline = exchange.job.arrival + settings.timeout
        try:
            if request.headers and not request.peer:  # The dispatcher is of a release that checks none.
                self._links.proxies.identify(exchange)
            if request.client and not request.tenant:  # Nor does it classify.
                self._links.classifier.classify(exchange)
            if request.length > (settings.max_body or math.inf):
                raise Refusal(413, f"the body is over the worker's limit of {settings.max_body} bytes (--max-body)")
            if max(request.size, request.work) > settings.max_size:
                raise Refusal(400, f"Job-Size is above the worker's limit of {settings.max_size:g} s (--max-size)")
            if len(request.body) < request.length:
                exchange.incoming = IncomingBody(self._links.spool, exchange.job, request.length)
                exchange.incoming.append(request.body)
            self._worker.submit(exchange, uploading=exchange.incoming is not None)
        except Exception as error:
            if isinstance(error, Refusal):
                exchange.fail(error)
            else:
                self._worker.fail(exchange, error)
            self._worker.reporter.departed(exchange.job)
            self._links.announce()

    def _upload(self, exchange: _LinkExchange, data: bytes) -> None:
        if exchange.sink:
            exchange.pass_on(exchange.sink, data)
            return
        if not data or (body := exchange.incoming) is None or len(body) + len(data) > exchange.length:
            raise PeerError("a body is not as long as its job said")
        try:
            body.append(data)
        except Refusal as refusal:
            exchange.fail(refusal)
            self._worker.withdraw(exchange)
            return
        if len(body) == exchange.length:
            exchange.body, exchange.incoming = body.whole(), None
            self._worker.task.uploaded(exchange.job)
        elif exchange.windowed:
            self.send(Credit(exchange.id, len(data)))

    def report(self) -> None:
        """Put a state report at the end of the next write."""
        self.report_due = True
        self.flush_soon()

    def _tell(self, message: Message) -> None:
        """Of the resets in one write, the dispatcher would ignore all but the last."""
        if self._send_late:
            self._send_late(message)
        elif type(message) is Empty:
            self._empty = message
            self.flush_soon()
        else:
            self.send(message)

    def send(self, message: Message) -> None:
        if self._reply:
            super().send(self._reply)
            self._reply = None
        if type(message) is Reply and message.last and self.peer.wants.only_news and self.peer.wants.reports:
            self._reply = message
            self.flush_soon()
        else:
            super().send(message)

    def send_at_once(self, message: Message) -> None:
        """Send a message with no report, since the run queue may be in the middle of a change."""
        self.send(message)
        super().flush()

    def flush(self) -> None:
        if self._empty:
            self.send(self._empty)
            self._empty = None
        report = self._worker.reporter.report(self.peer) if self.report_due else None
        if report and self._send_late:
            self._send_late(report)
            report = None
        if self._reply:
            self._reply.report = report
        if last := self._reply or report:
            super().send(last)
        self._reply, self.report_due = None, False
        super().flush()

    def beat(self) -> None:
        if self.peer in self._links.open:
            if not self.has_written:
                self._report_now()
        elif time.monotonic() - self._links.unverified[self] > _HANDSHAKE_TIMEOUT:
            self.close("the handshake took too long")

    def _report_now(self) -> None:
        self._worker.task.refresh()
        self.report()

    def pause_writing(self) -> None:
        self.transport.pause_reading()  # No more jobs from a dispatcher that does not read its answers.

    def resume_writing(self) -> None:
        self.transport.resume_reading()

    def lost(self, reason: str) -> None:
        unverified = self._links.unverified.pop(self, None)
        self._links.open.pop(self.peer, None)
        self._worker.reporter.drop(self.peer)
        exchanges, self.exchanges = self.exchanges, {}
        for exchange in exchanges.values():
            exchange.close_sink()
            self._worker.withdraw(exchange)
        probe = unverified and self._state == self._greet and reason.startswith("the other end closed")
        orderly = not unverified and not exchanges and reason.startswith(("the other end", "the worker"))
        level = logging.DEBUG if probe else logging.INFO if orderly else logging.WARNING
        log.log(level, "link from %s closed with %d jobs: %s", self._name, len(exchanges), reason)


class Links:
    """Every link of one worker. Calling it makes the protocol for a new connection."""

    def __init__(self, worker: Worker, credentials: Credentials) -> None:
        self.worker, self.credentials = worker, credentials
        self.proxies, self.spool = Proxies(worker.settings.trust_proxy), Spool(worker.settings)
        self.classifier = Classifier(worker.settings)
        self.unverified: dict[_DispatcherLink, float] = {}
        self.open: dict[Peer, _DispatcherLink] = {}
        self.draining, self.admin = False, ""
        self._loop = asyncio.get_running_loop()
        self._announcing = False
        self._quiet_until, self._cpu_use = 0.0, CpuUse()
        worker.task.changed = self.announce

    def __call__(self) -> asyncio.Protocol:
        return _DispatcherLink(self)

    def announce(self) -> None:
        """Report to every dispatcher for which there is news: at once, or when the gap since the last time has
        passed."""
        if self._announcing:
            return
        if time.monotonic() < self._quiet_until:
            self._announcing = True
            call_at(self._loop, self._quiet_until, self._announce_late)
            return
        links = (self.open[peer] for peer in self.worker.reporter.with_news())
        if news := [link for link in links if not link.report_due]:
            for link in news:
                link.report()
            now, queue = time.monotonic(), self.worker.queue
            least = self.worker.settings.report_gap * len(self.worker.reporter.listeners)
            self._quiet_until = now + report_gap(least, queue.speed * queue.slots, self._cpu_use.share(now))

    def _announce_late(self) -> None:
        self.worker.task.refresh()
        self._announcing, self._quiet_until = False, 0.0
        self.announce()

    def drain(self) -> None:
        """Each dispatcher closes its link once it has its answers. So no job can be caught on its way here."""
        self.draining = True
        for link in self.open.values():
            link.send(Draining())

    def close(self) -> None:
        for link in [*self.unverified, *self.open.values()]:
            link.close("the worker is stopping")
