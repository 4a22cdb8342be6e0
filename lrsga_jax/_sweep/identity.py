"""Whether a store holds this job's game, method, `args` function, metrics and tracked values.

Under the versions and on the kind of processor that wrote the store, a digest of the lowered code decides. That digest
changes with every upgrade and with the last bit of a constant, so elsewhere the job must repeat a sample of the stored
runs. Neither test can answer for a host callback, whose data may change for a single run.
"""

import json
from typing import Any

import numpy as np

from lrsga_jax._common.provenance import processor, provenance, source_digest
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.code import array_digest
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._sweep import replay
from lrsga_jax._sweep.job import Job, fingerprints
from lrsga_jax._sweep.store.store import Store


class Identity:
    def __init__(self, job: Job, device: Any) -> None:
        problem = Problem.of(job.game)
        functions = problem.gradient, problem.project, problem.is_defined
        game = Program.trace(lambda x: [function(x) for function in functions], problem.join(problem.w0))
        # The method's digest covers the game too. The game has its own so that a refusal can say which has changed.
        prints = {"game": [game.fingerprint()], "method": fingerprints(job)}
        for name, measures in ("metrics", job.metrics), ("track", job.track):
            if measures is not None:
                prints[name] = [program.fingerprint() for program in measures.programs]

        self.job = job
        self.is_partial = any(one.is_partial for some in prints.values() for one in some)
        self.setting = provenance(device) | {"source_digest": source_digest(), "processor": processor()}
        self.record = self.setting | {
            f"{name}_fingerprint": array_digest(np.array([one.digest for one in some])) for name, some in prints.items()
        }

    def _own_record(self, store: Store) -> dict[str, Any] | None:
        return next((one for one in records(store.attrs) if self.setting.items() <= one.items()), None)

    def note_in(self, store: Store) -> None:
        if self._own_record(store) is None:
            store.add_attrs({"continued": json.dumps([*records(store.attrs)[1:], self.record])})

    def difference(self, store: Store) -> str | None:
        """What differs, if anything. The store's grid, starts and variables must be the job's."""
        stored = self._own_record(store)
        if stored is None:
            return replay.difference(self.job, store, has_slow_steps=self.is_partial)
        changed = [key.removesuffix("_fingerprint") for key, value in self.record.items() if stored[key] != value]
        if "method" in changed and "game" in changed:
            return "the game's code or constants"
        if "method" in changed:
            names = f"stored {store.attrs['method']}, now {self.job.method_name}"
            return f"the method, its fixed arguments or the args function ({names})"
        return next((f"the code or constants of {name}" for name in changed if name != "game"), None)


def records(attrs: dict[str, Any]) -> list[dict[str, Any]]:
    """Of the process that made a store, and of each other kind that has written to it."""
    return [attrs, *json.loads(attrs.get("continued", "[]"))]
