import types

import pytest

from lrsga_jax._sweep.store import writers
from lrsga_jax._sweep.store.writers import Writers

GONE = "Process 1 of 2 is not writing"


@pytest.fixture
def clock(monkeypatch):
    """Each sleep takes a second of a time that is not real."""
    fake = types.SimpleNamespace(now=0, monotonic=lambda: fake.now)
    fake.sleep = lambda seconds: setattr(fake, "now", fake.now + bool(seconds))
    monkeypatch.setattr(writers, "time", fake)
    return fake


@pytest.fixture
def pair(tmp_path, clock):
    return [Writers(tmp_path / "runs.zarr", rank, 2) for rank in (0, 1)]


def wait_in_vain(writer):
    with pytest.raises(RuntimeError, match=GONE):
        writer.wait_for([3], lambda chunk: False, lambda chunk: None)


def test_waiting_ends_when_a_peer_is_gone(pair, clock):
    me, peer = pair
    with me.joined():
        with peer.joined():
            me.wait_for([1], lambda chunk: True, lambda chunk: None)
        wait_in_vain(me)
    assert 60 < clock.now < 100


@pytest.mark.parametrize("was_seen", [True, False])
def test_chunks_may_show_a_minute_after_their_lock_is_free(pair, clock, was_seen):
    (me, peer), reported = pair, []
    with me.joined():
        with peer.joined():
            me.wait_for([5] * was_seen, lambda chunk: True, lambda chunk: None)
            clock.now = 10_000
        me.wait_for([1, 3], lambda chunk: clock.now >= 10_000 + 20 * chunk, reported.append)
    assert reported == [1, 3]


def test_a_peer_gets_as_long_as_it_holds_its_lock(pair, clock):
    me, peer = pair
    with me.joined(), peer.joined():
        me.wait_for([1], lambda chunk: clock.now > 400, (reported := []).append)
    assert reported == [1] and clock.now > 400


def test_a_peer_gets_five_minutes_to_show_up(pair, clock):
    with pair[0].joined():
        wait_in_vain(pair[0])
    assert 300 <= clock.now < 310


def test_nobody_waits_for_a_peer_that_gave_up_in_this_launch(pair, clock):
    me, peer = pair
    with pytest.raises(KeyboardInterrupt), peer.joined():
        raise KeyboardInterrupt
    with me.joined():
        wait_in_vain(me)
    assert clock.now == 0
    with (resumed := Writers(me.store, 0, 2)).joined():
        resumed.wait_for([1], lambda chunk: clock.now > 200, lambda chunk: None)


def test_a_meeting_waits_for_every_peer(pair, clock):
    me, peer = pair
    with me.joined():
        with peer.joined():
            me.meet(lambda: False)
        assert clock.now == 0
        me.meet(lambda: clock.now == 50)  # the peer has come, written and gone
        assert clock.now == 50
        with pytest.raises(RuntimeError, match=GONE):
            me.meet(lambda: False)
    assert 300 <= clock.now < 310


def test_a_peer_that_is_interrupted_after_its_share_still_counts(pair, clock):
    me, peer = pair
    with pytest.raises(KeyboardInterrupt), peer.joined():
        peer.wait_for([], lambda chunk: True, lambda chunk: None)
        raise KeyboardInterrupt
    with me.joined():
        me.wait_for([1], lambda chunk: clock.now >= 60, (reported := []).append)
    assert reported == [1] and clock.now >= 60
