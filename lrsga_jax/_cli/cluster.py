"""Joining the processes of a launch. They share only the store, so each leaves as soon as it knows its place."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator

import jax

from lrsga_jax._cli.common import say
from lrsga_jax._sweep.store.writers import VISIBILITY, Writers


def take_place(detect: bool, coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Learn this process's index, their count and its devices from the cluster, if the flags name one."""
    if not _names_a_cluster(detect, coordinator, processes, process_id):
        return
    # No sockets for collectives, and no service that would swallow SIGTERM.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    on_loopback = (coordinator or "").rpartition(":")[0] in ("localhost", "127.0.0.1", "[::1]")
    with _ending_on_ctrl_c():
        try:
            jax.distributed.initialize(
                coordinator,
                processes,
                process_id,
                cluster_detection_method=None if detect else "deactivate",
                coordinator_bind_address=coordinator if on_loopback else None,  # JAX would listen on every interface
            )
        except ValueError as error:
            raise ValueError(
                f"No cluster was found ({error}). Give --coordinator, --processes and --process-id."
            ) from error
        try:
            jax.devices()  # the backends keep the index and the count
        except Exception as error:
            say(f"Error: JAX could not start this process's devices: {error}", error=True)
            os._exit(2)  # an ordinary exit would wait for the others, which wait for these devices
        # A member waits 300 s for the others when it exits, and is aborted when one of them dies.
        jax.distributed.shutdown()
    Writers.patience = VISIBILITY  # all go on from here together, so none is minutes late


def _names_a_cluster(detect: bool, coordinator: str | None, processes: int | None, process_id: int | None) -> bool:
    by_hand = [value is not None for value in (coordinator, processes, process_id)]
    if not detect and any(by_hand) and not all(by_hand):
        raise ValueError(
            "Give --coordinator, --processes and --process-id together, or use --distributed on a cluster."
        )
    if processes is not None and process_id is not None and process_id >= processes:
        raise ValueError(f"--process-id counts from 0, so it must be below {processes}.")
    host, _, port = (coordinator or "").rpartition(":")
    if coordinator is not None and not (host and port.isdigit()):
        raise ValueError(f"--coordinator must be HOST:PORT, such as node1:7000, but got {coordinator!r}.")
    return detect or all(by_hand)


@contextlib.contextmanager
def _ending_on_ctrl_c() -> Iterator[None]:
    """JAX waits for the other processes in native code, where Python's handler would not run for minutes."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
