import pytest

from lrsga_jax._store.writers import Writers


def test_waiting_ends_when_a_peer_is_gone(tmp_path):
    me, peer = (Writers(tmp_path / "runs.zarr", rank, 2) for rank in (0, 1))
    with me.joined():
        with peer.joined():
            me.wait_for([1], lambda chunk: True, lambda chunk: None)
        with pytest.raises(RuntimeError, match="Process 1 of 2 is not writing"):
            me.wait_for([3], lambda chunk: False, lambda chunk: None)
