import contextlib
import types

import pytest

from lrsga_jax._sweep import resume
from lrsga_jax._sweep.resume import Writers

GONE = "Process 1 of 2 is not writing"


@pytest.fixture
def clock(monkeypatch):
    """Each sleep takes a second of a time that is not real."""
    fake = types.SimpleNamespace(now=0, monotonic=lambda: fake.now)
    fake.sleep = lambda seconds: setattr(fake, "now", fake.now + bool(seconds))
    monkeypatch.setattr(resume, "time", fake)
    return fake


@pytest.fixture
def pair(tmp_path, clock):
    return [Writers(tmp_path / "runs.zarr", rank, 2) for rank in (0, 1)]


def wait_in_vain(writer):
    with pytest.raises(RuntimeError, match=GONE):
        writer.wait(lambda: {1})


def test_waiting_ends_when_a_peer_is_gone(pair, clock):
    me, peer = pair
    with me.joined(), contextlib.ExitStack() as alive:
        alive.enter_context(peer.joined())

        def awaited():
            if clock.now == 5:
                alive.close()
            return {1}

        with pytest.raises(RuntimeError, match=GONE):
            me.wait(awaited)
    assert 65 < clock.now < 100


def wait_until(writer, clock, moment):
    writer.wait(lambda: {1} if clock.now < moment else set())
    assert clock.now == moment


def test_chunks_may_show_a_minute_after_their_lock_is_free(pair, clock):
    with pair[0].joined():
        clock.now = 10_000
        wait_until(pair[0], clock, 10_060)


def test_a_peer_gets_as_long_as_it_holds_its_lock(pair, clock):
    me, peer = pair
    with me.joined(), peer.joined():
        wait_until(me, clock, 400)


def test_a_peer_gets_five_minutes_to_show_up(pair, clock):
    with pair[0].joined():
        wait_in_vain(pair[0])
    assert 300 <= clock.now < 310


def test_nobody_waits_for_a_peer_that_gave_up_in_this_launch(pair, clock):
    me, peer = pair
    with me.joined():
        with pytest.raises(KeyboardInterrupt), peer.joined(), peer.computing():
            raise KeyboardInterrupt
        wait_in_vain(me)
    assert clock.now == 0
    with (resumed := Writers(me.store, 0, 2)).joined():
        wait_until(resumed, clock, 200)


def test_a_peer_that_is_interrupted_after_its_share_still_counts(pair, clock):
    me, peer = pair
    with me.joined():
        with pytest.raises(KeyboardInterrupt), peer.joined():
            raise KeyboardInterrupt
        wait_until(me, clock, 60)


def test_a_process_does_not_wait_forever_for_its_own_share(pair):
    with pair[1].joined():
        wait_in_vain(pair[1])
