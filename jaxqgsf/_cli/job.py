"""Running as one process of a `jax.distributed` job. When one stops early, all of them do."""

import contextlib
import threading
import time
from collections.abc import Iterator

import jax

from jaxqgsf._cli.outputs import say
from jaxqgsf._cli.stopping import last_actions, stop, uninterrupted
from jaxqgsf._monte_carlo.processes import FOREVER_MILLISECONDS, coordinator_client

_OUTCOME, _LEFT = "jaxqgsf/outcome", "jaxqgsf/left"
# JAX notices after this long that a process has died unannounced, and then aborts the others.
_HEARTBEAT_SECONDS = 30
# A stopping process waits at most this long for the others, so that Ctrl-C stays prompt.
_LEAVING_SECONDS = 3


@contextlib.contextmanager
def joined(coordinator: str, processes: int, process_id: int) -> Iterator[None]:
    """Within the block, this process is part of the job, and ends if another one does."""
    # Results go through the coordinator, so no collective need open a port of its own.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # The preemption service would catch SIGTERM, and would not stop the process.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )
    member = _Member(processes, process_id)
    last_actions.append(member.leave)
    watcher = threading.Thread(target=member.watch, daemon=True)
    watcher.start()
    try:
        yield
    except Exception as error:
        member.announce(1, f"failed: {error}")
        raise
    member.announce(0, "finished")
    watcher.join()
    last_actions.remove(member.leave)
    jax.distributed.shutdown()


class _Member:
    """This process's part in announcing the job's outcome, and in watching for it."""

    def __init__(self, processes: int, process_id: int) -> None:
        self.client, self.processes, self.id = coordinator_client(), processes, process_id
        self.announced = False

    def announce(self, code: int, what: str) -> None:
        """The first outcome that any process announces is the job's: the store refuses a second."""
        self.announced = True
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            self.client.key_value_set(_OUTCOME, f"{code} process {self.id} {what}")

    def watch(self) -> None:
        while not self.announced:
            try:
                outcome = self.client.blocking_key_value_get(_OUTCOME, FOREVER_MILLISECONDS)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" in str(error):
                    continue
                outcome = "1 the coordinator is gone"
            code, _, text = outcome.partition(" ")
            with uninterrupted:
                if int(code) and not self.announced:
                    say(f"jaxqgsf: {' '.join(text.splitlines())}")
                    stop(int(code))
            return

    def leave(self, code: int) -> None:
        # This needs a thread, since a call to a coordinator that is out of reach does not return.
        thread = threading.Thread(target=self._leave, args=(code,), daemon=True)
        thread.start()
        thread.join(_LEAVING_SECONDS)

    def _leave(self, code: int) -> None:
        self.announce(code, "was stopped")
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            if self.id:
                self.client.key_value_set(f"{_LEFT}/{self.id}", "yes")
                return
            # The coordinator goes last, since JAX aborts a process that outlives it.
            for other in range(1, self.processes):
                self.client.blocking_key_value_get(f"{_LEFT}/{other}", 1000 * _LEAVING_SECONDS)
            time.sleep(0.5)
