"""The dispatcher's end of a link: the handshake, jobs out, responses and the worker's news in."""

import asyncio
import hmac
import logging
import math
import secrets
import time
from collections.abc import Callable

import msgspec

from sizewise.config.address import LOOPBACK, Address
from sizewise.config.settings import BUILT_IN_TASKS
from sizewise.dispatcher.admission import HttpRequest
from sizewise.dispatcher.core.request import Upstream
from sizewise.dispatcher.relay import Relay
from sizewise.dispatcher.view import ReportedView
from sizewise.errors import PeerError, Refusal, UsageError, internal_error
from sizewise.http.exchange import Exchange
from sizewise.http.websocket import WebSocket
from sizewise.wire import messages
from sizewise.wire.codec import CHUNK, MAX_FRAME, UPLOAD_WINDOW, WINDOW
from sizewise.wire.credentials import prove
from sizewise.wire.link import BEATS, STANDBY, Link, unexpected
from sizewise.wire.messages import Chunk, Failed, Message, Reply, Submit, Subscribe

log = logging.getLogger(__name__)

_MAX_UNSENT = 64 * 2**20
_HANDSHAKE_BEATS = 3 * BEATS


class _LinkAttempt:
    """One job on a link. The worker gets credit for its response only as fast as the client reads."""

    __slots__ = ("_link", "_paused", "credit", "owed", "request", "upload")

    def __init__(self, link: "WorkerLink", request: HttpRequest) -> None:
        self._link, self.request = link, request
        self.owed, self._paused = 0, False
        self.upload: asyncio.Task[None] | None = None
        """Sends the body, if that did not go with the head."""
        self.credit: asyncio.Semaphore | None = None
        """The pieces of the body that the worker has room for, if it tells."""

    def pause(self) -> None:
        self._paused = True

    def resume(self) -> None:
        self._paused = False
        self.grant_credit()

    def grant_credit(self) -> None:
        if self.owed >= CHUNK and not self._paused:
            self._link.send(messages.Credit(self.request.job.id, self.owed))
            self.owed = 0

    async def send_body(self) -> None:
        link, body = self._link, self.request.exchange.body
        for offset in range(0, len(body), CHUNK):
            await asyncio.sleep(0)  # Other jobs go in between.
            if self.credit:
                await self.credit.acquire()
            while not link.writable.is_set():
                await link.writable.wait()
            link.send(messages.Upload(self.request.job.id, body[offset : offset + CHUNK]))
            link.flush()
        self.upload = None


class _LinkTunnel(WebSocket):
    """A WebSocket on a link. Each way has a window of its own, so a slow reader holds up nobody else."""

    def __init__(self, link: "WorkerLink", exchange: Exchange, first: bytes) -> None:
        super().__init__(exchange, first)
        self._link, self._id = link, exchange.job.id
        self._owed, self._credit, self._paused = 0, WINDOW, False
        exchange.source = link.tunnels[self._id] = self

    def receive(self, message: Message) -> None:
        if type(message) is Chunk and self._owed <= WINDOW + MAX_FRAME:
            self._owed += len(message.body)
            self.to_client(message.body, message.last)
            self._pay()
        elif type(message) is messages.Credit:
            self._credit += message.size
            self.exchange.hold(self._credit <= 0)
        elif type(message) is Failed:
            self.exchange.fail(Refusal(message.status, message.detail))
        elif type(message) not in (messages.Kept, messages.Overrun):
            raise unexpected(message)

    def pause(self) -> None:
        self._paused = True

    def resume(self) -> None:
        self._paused = False
        self._pay()

    def _pay(self) -> None:
        if self._owed >= CHUNK and not self._paused:
            self._link.send(messages.Credit(self._id, self._owed))
            self._owed = 0

    def feed_data(self, data: bytes) -> None:
        self._link.send(messages.Upload(self._id, data))
        self._credit -= len(data)
        self.exchange.hold(self._credit <= 0)

    def feed_eof(self) -> None:
        self.exchange.source = None
        if self._link.tunnels.pop(self._id, None):
            self._link.send(messages.Cancel(self._id))
            self._link.close_if_retired()


def _admin_of(worker: str, admin: str) -> str | None:
    """The worker names only a port that counts. One on its loopback is of no use from another machine."""
    try:
        link, told = Address.parse(worker), Address.parse(admin)
    except UsageError:
        return None
    if told.path or (told.is_loopback and not link.is_loopback):
        return None
    return str(Address(told.host if told.is_loopback else link.host or LOOPBACK, told.port))


class WorkerLink(Link, Upstream):
    """Each connection has a view of its own, so nothing counted on an old one can leak into the next."""

    view: ReportedView

    def __init__(self, name: str, relay: Relay, secret: bytes) -> None:
        super().__init__(relay.settings.heartbeat_timeout)
        self._name, self.relay, self._secret = name, relay, secret
        self._attempts: dict[int, _LinkAttempt] = {}
        self.tunnels: dict[int, _LinkTunnel] = {}
        self._state: Callable[[Message], None] = self._prove
        self.welcomed: asyncio.Future[str] = self._loop.create_future()
        """Its result describes the worker."""
        self.retiring = self._standby = False
        self._beats_to_welcome, self._quiet_beats = _HANDSHAKE_BEATS, 0
        self._asked = -math.inf
        """When the first heartbeat since the last report went out."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._nonces = [secrets.token_bytes(16)]
        self.send(messages.Hello(messages.VERSION, self._nonces[0], self.relay.settings.heartbeat_timeout))

    def handle(self, message: Message) -> None:
        try:
            self._state(message)
        except PeerError:
            raise
        except Exception as error:
            if attempt := self._attempts.get(getattr(message, "id", -1)):
                self.relay.crashed(attempt.request, error)
            else:
                internal_error(error)

    def _prove(self, challenge: Message) -> None:
        if not isinstance(challenge, messages.Challenge):
            raise unexpected(challenge)
        self._nonces.append(challenge.nonce)
        self.send(messages.Proof(prove(self._secret, "dispatcher", *self._nonces)))
        self._state = self._verify

    def _verify(self, welcome: Message) -> None:
        if not isinstance(welcome, messages.Welcome):
            raise unexpected(welcome)
        if not hmac.compare_digest(welcome.mac, prove(self._secret, "worker", *self._nonces)):
            raise PeerError("the worker does not have the same secret")
        self.view = ReportedView(self._name, welcome.speed, welcome.slots, welcome.widest)
        self.task, self.scheduler, self._tells_starts = welcome.task, welcome.scheduler, welcome.tells_starts
        self._credits_uploads, self.admin = welcome.credits_uploads, _admin_of(self._name, welcome.admin)
        self._state, self.decoder.limit = self._serve, MAX_FRAME
        self.welcomed.set_result(
            f"{welcome.scheduler}, {welcome.task} task, speed {welcome.speed:g} × {welcome.slots}"
        )
        self.relay.join(self)

    def _serve(self, message: Message) -> None:
        if self.tunnels and (tunnel := self.tunnels.get(getattr(message, "id", -1))):
            tunnel.receive(message)
        elif type(message) is Reply or type(message) is Chunk:
            if attempt := self._attempts.get(message.id):  # Else it was cancelled meanwhile.
                self._pass_on(attempt, message)
            if type(message) is Reply and message.report:
                self.relay.router.receive(self.view, message.report, time.monotonic())
        elif type(message) is Failed:
            if attempt := self._attempts.get(message.id):
                self.relay.refused(attempt.request, Refusal(message.status, message.detail))
        elif type(message) is messages.Kept:
            if attempt := self._attempts.get(message.id):
                attempt.request.awaiting_start = False
                self.relay.kept(attempt.request)
        elif type(message) is messages.Overrun:
            if attempt := self._attempts.get(message.id):
                self.relay.overran(attempt.request, message.service * self.view.speed)
        elif type(message) is messages.Draining:
            log.info("worker %s: it is stopping", self._name)
            self.retire()
        elif type(message) is messages.Credit:
            if (attempt := self._attempts.get(message.id)) and attempt.credit:
                for _ in range(min(message.size, UPLOAD_WINDOW) // CHUNK):
                    attempt.credit.release()
        else:
            self.relay.messages[type(message).__name__] += 1
            if answer := self.relay.upstreams.receive(self.view, message, time.monotonic()):
                self._tell(answer)

    def _tell(self, message: Message) -> None:
        self.relay.messages[type(message).__name__] += 1
        self.send(message)

    def _pass_on(self, attempt: _LinkAttempt, piece: Reply | Chunk) -> None:
        request = attempt.request
        exchange = request.exchange
        if exchange.started == (type(piece) is Reply) and not exchange.over:
            raise unexpected(piece)
        if attempt.owed > WINDOW + MAX_FRAME:
            raise PeerError("the worker sends a response without waiting for credit")
        exchange.queue, exchange.service = request.sent - request.job.arrival + piece.queue, piece.service
        if type(piece) is Reply and piece.status < 200:
            self._switch(attempt, piece)
            return
        if isinstance(piece, Reply):
            self.relay.respond(request, piece.status, piece.reason, piece.headers, piece.body, piece.last)
        else:
            self.relay.write(request, piece.body, piece.last)
        if not piece.last:
            attempt.owed += len(piece.body)
            attempt.grant_credit()

    def _switch(self, attempt: _LinkAttempt, reply: Reply) -> None:
        exchange = attempt.request.exchange
        if reply.status != 101 or not exchange.websocket:
            raise PeerError(f"a response has the status {reply.status}")
        tunnel = _LinkTunnel(self, exchange, reply.body)
        self.relay.hand_over(attempt.request)
        exchange.respond(101, reply.reason, reply.headers, reply.body, reply.last)
        exchange.switch(tunnel)

    def start(self, request: HttpRequest) -> None:
        job, exchange = request.job, request.exchange
        attempt = exchange.source = self._attempts[job.id] = _LinkAttempt(self, request)
        exchange.worker = self._name
        submit = Submit(job.id, job.size, job.size if job.work == math.inf else job.work, job.value, job.slots)
        submit.tenant, submit.weight, submit.priority = job.tenant, job.weight, job.priority
        submit.route = job.route
        if self.task not in BUILT_IN_TASKS:  # Which have no use for the request itself.
            submit.method, submit.target, submit.headers = (
                exchange.method,
                exchange.target,
                tuple(exchange.headers),
            )
            submit.client, submit.secure, submit.length = exchange.client, exchange.secure, len(exchange.body)
            submit.peer, submit.guessed, submit.websocket = exchange.peer, exchange.guessed, exchange.websocket
            submit.endpoints, submit.is_http11 = exchange.endpoints, exchange.is_http11
            submit.request_id, submit.request_start = exchange.request_id, exchange.request_start
            if submit.length <= CHUNK and self.writable.is_set():
                submit.body = exchange.body[:]
            elif submit.length:
                submit.windowed = self._credits_uploads
                attempt.credit = asyncio.Semaphore(UPLOAD_WINDOW // CHUNK) if submit.windowed else None
                attempt.upload = asyncio.create_task(attempt.send_body())
        if request.tried:
            self._ask(request.sent)  # The answers settle `is_blameless`.
            submit.suspect = request.awaiting_start = self._tells_starts
        self.send(submit)

    def abandon(self, request: HttpRequest) -> None:
        patience = request.exchange.deadline - time.monotonic()
        self.send(messages.Cancel(request.job.id, min(max(patience, 0.0), 1e18)))

    def released(self, request: HttpRequest, now: float) -> None:
        attempt = self._attempts.pop(request.job.id)
        if request.exchange.source is attempt:
            request.exchange.source = None
        if attempt.upload:
            attempt.upload.cancel()
            attempt.upload = None  # The task's frame leads back to the attempt, and would keep the body.
        if self.retiring:
            self.close_if_retired()

    def can_shed(self, request: HttpRequest) -> bool:
        return self.view.used > self.view.slots  # Else all its jobs are running. Which ones are, only it knows.

    def is_blameless(self, request: HttpRequest) -> bool:
        return self.retiring or request.awaiting_start or self.view.reported_at < self._asked <= request.sent

    def _ask(self, now: float) -> None:
        self._tell(messages.Heartbeat())
        if self._asked <= self.view.reported_at:
            self._asked = now

    def shed(self, request: HttpRequest) -> None:
        self.send(messages.Shed(request.job.id))

    def subscribe(self, wants: Subscribe) -> None:
        self._tell(msgspec.structs.replace(wants, overruns=True))
        woken, self._standby = self._standby and not wants.standby, wants.standby
        if woken:
            self._set_period()
            self.restart_heartbeat()

    def _set_period(self) -> None:
        rare = self._standby and not (self._attempts or self.tunnels)
        self.period = self.relay.settings.heartbeat_timeout / BEATS * (STANDBY if rare else 1)

    def retire(self) -> None:
        """Take no more jobs, and close once the last has been answered."""
        self.retiring = True
        if self.welcomed.done():
            self.relay.leave(self)
        self.close_if_retired()

    def close_if_retired(self) -> None:
        if self.retiring and not (self._attempts or self.tunnels):
            self.close("the dispatcher has all its answers")

    def beat(self) -> None:
        if self.transport.get_write_buffer_size() > _MAX_UNSENT:
            self.close("the worker does not read its jobs")
        elif self.welcomed.done():
            self._set_period()
            self._quiet_beats = 0 if self.has_written else self._quiet_beats + 1
            # A worker that reports needs no asking, and waits three timeouts for a sign of life from us.
            if self._quiet_beats >= BEATS or time.monotonic() > self.view.reported_at + self.period:
                self._quiet_beats = 0
                self._ask(time.monotonic())
        elif self._beats_to_welcome:
            self._beats_to_welcome -= 1
        else:
            self.close("the handshake took too long")

    def lost(self, reason: str) -> None:
        if self.welcomed.done():
            self.relay.leave(self)
        for tunnel in list(self.tunnels.values()):
            tunnel.exchange.fail(Refusal(502, reason, "worker_lost"))
        for attempt in list(self._attempts.values()):
            if attempt.request.upstream is self:  # Else it has been shed meanwhile.
                self.relay.lost(attempt.request, reason, delivered=not attempt.upload)
