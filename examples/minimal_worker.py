"""A worker that counts words, from docs/reference/protocol.md. Give it a port. It needs msgpack."""

import hmac
import os
import socketserver
import sys

import msgpack


class Link(socketserver.StreamRequestHandler):
    def send(self, *message):
        self.wfile.write(len(frame := msgpack.packb(message)).to_bytes(4) + frame)

    def handle(self):
        key, nonce, jobs, received = os.environb.get(b"SIZEWISE_SECRET", b""), os.urandom(16), None, 0
        while size := int.from_bytes(self.rfile.read(4)):
            match msgpack.unpackb(self.rfile.read(min(size, 2**21))):
                case [0, 1, theirs, *_]:  # Hello, answered by Challenge.
                    nonces = b" %d %s%s" % (len(theirs), theirs, nonce)
                    self.send(1, nonce)
                case [2, mac] if hmac.compare_digest(mac, hmac.digest(key, b"dispatcher" + nonces, "sha256")):
                    self.send(3, hmac.digest(key, b"worker" + nonces, "sha256"), 1.0, 1, 1, "fcfs", "count")
                    jobs = {}  # That was a Proof, answered by Welcome.
                case _ if jobs is None:
                    break
                case [6, job, _, _, _, _, _, _, _, _, _, length, body, *_]:  # Submit
                    jobs[job], received = [length, body], received + 1
                case [7, job, more, *_]:  # Upload
                    jobs[job][1] += more
                case [9, job, *_]:  # Cancel
                    jobs.pop(job, None)
                case [11, *_]:  # Heartbeat, answered by Report.
                    self.send(15, received, len(jobs), len(jobs))
            for job in [job for job, (length, body) in (jobs or {}).items() if len(body) == length]:
                self.send(12, job, 200, b"OK", [], b"%d words\n" % len(jobs.pop(job)[1].split()), True)  # Reply


socketserver.ThreadingTCPServer(("127.0.0.1", int(sys.argv[1])), Link).serve_forever()
