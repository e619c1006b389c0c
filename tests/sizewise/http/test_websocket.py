"""Our close frame goes only between two of the server's frames."""

from random import Random

import pytest
from websockets.frames import Frame, Opcode

from sizewise.http.websocket import SERVICE_RESTART, ServerFrames


@pytest.mark.parametrize("seed", range(30))
def test_it_follows_the_frame_that_is_under_way(seed):
    rng = Random(seed)
    sizes = [rng.choice([0, 1, 125, 126, 65535, 65536]) for _ in range(6)]
    whole = [Frame(Opcode.BINARY, rng.randbytes(size)).serialize(mask=False) for size in sizes]
    stream, ends = b"".join(whole), [sum(map(len, whole[:count])) for count in range(7)]
    frames, at = ServerFrames(), min(rng.choice(ends) + rng.choice([0, 1, 3, 200]), len(stream))
    got = frames.passed(stream[: at // 2]) + frames.passed(stream[at // 2 : at])
    frames.closing = True
    got += frames.passed(b"") + frames.passed(stream[at : at + 1]) + frames.passed(stream[at + 1 :])
    assert got == stream[: min(end for end in ends if end >= at)] + SERVICE_RESTART


def test_a_server_that_has_closed_needs_no_second_close():
    frames = ServerFrames()
    frames.passed(b"\x88\x00")
    frames.closing = True
    assert frames.passed(b"") == b""
