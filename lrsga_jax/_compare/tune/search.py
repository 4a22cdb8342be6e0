"""The search for rates: a wide grid on a growing budget of steps, then a few rounds around the best."""

import itertools

import numpy as np

from lrsga_jax._analysis.flat import largest_slope
from lrsga_jax._compare.tune.trials import NOT_NASH, Trial, Trials
from lrsga_jax._solve.result import Status

_FIRST_BUDGET = 64
_WORK = 2**32  # candidates × steps × bytes of a run, in one round


def best_trials(trials: Trials) -> list[Trial]:
    """The trials of the last rounds, best first."""
    flat, start, max_steps = trials.flat, trials.start, trials.job.limits.max_steps
    speed = np.linalg.norm(flat.gradient(start)) / np.maximum(1, np.linalg.norm(start))
    scale = largest_slope(flat, flat.gradient, start) or (float(speed) if 0 < speed < np.inf else 1.0)
    random = np.random.RandomState(0)

    # A step reads its run and, once for all lanes, the game's own arrays.
    shared = trials.job.setups[0].data_size * flat.players.dtype.itemsize
    step_bytes = 1000 + trials.job.run_bytes + shared // 4

    def affordable(steps: int) -> int:
        return max(8, _WORK // (max(steps, 1) * step_bytes))

    def around(parents: list[Trial], spread: float, count: int) -> np.ndarray:
        rates = np.array([parents[i % len(parents)].rates for i in range(count)])
        rates[1::2, 1] = np.maximum(rates[1::2, 1], 0.1 / scale)  # lets τ leave zero
        factors = np.exp(spread * random.standard_normal(rates.shape) * [0.7, 1, 1])
        factors[rates[:, 2] == 1, 2] = 1
        return rates * factors

    budget = min(_FIRST_BUDGET, max_steps)

    def wide(scale: float) -> list[Trial]:
        return trials.run(_wide_grid(scale, flat.problem.has_sets, affordable(budget) < 400), budget)

    for shrink in (1, 2**-12, 2**-24):
        ranked = wide(scale / shrink)
        if ranked[0].status != Status.DIVERGED:
            break

    # From a steep start, the rates that suit the rest of the way lie above the whole grid.
    for _ in range(6):
        if ranked[0].status != Status.MAX_STEPS:
            break
        if not 0 < (ahead := largest_slope(flat, flat.gradient, trials.best_end)) < scale / 16:
            break
        if not (bolder := wide(ahead))[0].rank < ranked[0].rank:
            break
        scale, ranked = ahead, sorted(ranked + bolder, key=lambda trial: trial.rank)

    # A doubtful end is the answer only if a good deal more patience finds nothing better.
    doubtful: list[Trial] = []
    while not ranked[0].succeeded and ranked[0].status != Status.STALLED and budget < max_steps:
        doubtful = sorted(doubtful + [trial for trial in ranked if trial.doubt], key=lambda trial: trial.rank)
        alive = [trial for trial in ranked if trial.status == Status.MAX_STEPS]
        if not alive or (doubtful and budget > 256 * doubtful[0].steps):
            break
        budget = min(4 * budget, max_steps)
        count = affordable(budget)
        kept = [trial.rates for trial in alive[: count // 2]]
        ranked = trials.run(np.concatenate([kept, around(alive[:3], 0.5, min(32, count // 2))]), budget)

    for spread in (0.7, 0.5, 0.35, 0.25, 0.15, 0.1):
        if not ranked[0].succeeded or ranked[0].steps <= 1:
            break
        steps = ranked[0].steps
        candidates = around([trial for trial in ranked[:3] if trial.succeeded], spread, min(64, affordable(steps)))
        ranked = sorted(ranked + trials.run(candidates, steps), key=lambda trial: trial.rank)
    if ranked[0].succeeded or ranked[0].status == Status.STALLED:
        return ranked
    # A plateau is no equilibrium, but a stationary point that is not Nash is worth showing.
    return [trial for trial in doubtful + ranked if trial.doubt == NOT_NASH] + ranked


def _wide_grid(scale: float, with_sets: bool, coarse: bool) -> np.ndarray:
    """Rates in units of 1/‖H‖, so that the search does not depend on the scale of the losses."""
    stride = 2 if coarse else 1
    learning_rates = 2.0 ** np.arange(-7, 6, stride) / scale
    taus = np.array([0, 0.25, 0.5, 1, 2, 4, 8, 16, 64])[::stride] / scale
    return np.array(
        [
            (learning_rate, tau, step)
            for learning_rate, tau in itertools.product(learning_rates, taus)
            for step in ((1.0, 1 / scale, learning_rate) if with_sets else (1.0,))
        ]
    )
