"""The table of a comparison, as plain text and numbers."""

import collections
from typing import Any

import numpy as np

from lrsga_jax._compare.ends import Outcome
from lrsga_jax._compare.entry import Entry
from lrsga_jax._compare.markup import Table
from lrsga_jax._compare.methods import Method
from lrsga_jax._compare.race import Race
from lrsga_jax._solve.result import Status

NOTHING = "–"
_FAILURES = {Status.MAX_STEPS: "ran out of steps", Status.DIVERGED: "diverged", Status.STALLED: "stalled"}
HEADER = (
    "method",
    "best setting",
    "starts solved",
    "evaluations of F",
    "per step",
    "time, ms",
    "compile, s",
    "% of settings",
    "tuning, evaluations",
)
_BRIEF = {0: "method", 2: "solved", 3: "evaluations", 5: "ms", 7: "% of grid", 8: "tuning"}


def figures(number: float, digits: int = 2) -> str:
    """Rounded to that many significant digits, but never in the whole part, and with no exponent."""
    places = max(0, digits - 1 - int(np.floor(np.log10(float(f"{number:.{digits}g}"))))) if number > 0 else 0
    return f"{number:,.{places}f}"


def verdict(entry: Entry) -> str:
    """Why there is no number, or nothing if there is one."""
    if entry.error is not None:
        return "failed"
    if entry.solved:
        return ""
    return "not Nash" if Outcome.NOT_NASH in entry.outcomes else "not converged"


def evaluations_text(entry: Entry) -> str:
    return verdict(entry) or f"{entry.evaluations:,.1f}".removesuffix(".0")


def share_text(entry: Entry) -> str:
    if (search := entry.search) is None:
        return NOTHING
    percent = 100 * search.share
    return "≥" * search.is_share_open + (
        figures(percent, 1) if percent < 1 else f"{percent:.{int(99 < percent < 100)}f}"
    )


def cautions(entry: Entry) -> list[str]:
    """What keeps a method's number from being a plain result."""
    if entry.error is not None:
        return [entry.error]
    count, outcomes, said = len(entry.ends), collections.Counter(entry.outcomes), []

    def some(number: int) -> str:
        return f"From {number} of {count} starts" if number < count else "From every start"

    if not entry.solved and entry.search is not None:
        said.append("No setting was seen to reach an equilibrium. The curve is that of the lowest residual.")
    for status, words in _FAILURES.items():
        if number := sum(end.status == status for end in entry.ends):
            said.append(f"{some(number)} it {words}.")
    if number := outcomes[Outcome.NOT_NASH]:
        said.append(f"{some(number)} it stopped at a point that is not a Nash equilibrium.")
    if number := outcomes[Outcome.UNDECIDED]:
        said.append(f"{some(number)} it stopped at a stationary point that could not be shown to be Nash.")
    if entry.elsewhere:
        said.append(f"{some(entry.elsewhere)} it reached an equilibrium that other methods did not.")
    return said + edge_notes(entry.edges)


def _row(entry: Entry) -> list[str]:
    if entry.error is not None:
        return [entry.method.label, NOTHING, NOTHING, verdict(entry), *[NOTHING] * 5]
    search, a_step = entry.search, entry.evaluations_a_step
    return [
        entry.method.label,
        "untuned" if search is None else setting_text(entry.setting) if entry.solved else NOTHING,
        f"{len(entry.solved)}/{len(entry.ends)}",
        evaluations_text(entry),
        NOTHING if a_step is None else f"{a_step:.1f}".removesuffix(".0"),
        NOTHING if entry.seconds is None else figures(1e3 * entry.seconds),
        f"{entry.compile_seconds:.1f}",
        share_text(entry),
        "0" if search is None else f"{search.evaluations.sum():,}",
    ]


def setting_text(setting: dict[str, float]) -> str:
    return ", ".join(f"{key}={value:.12g}" for key, value in setting.items())


def rate_columns(setting: dict[str, float]) -> dict[str, str | float | None]:
    (first, first_value), (second, second_value) = [*setting.items(), (None, None), (None, None)][:2]
    return {"rate": first, "rate_value": first_value, "second_rate": second, "second_rate_value": second_value}


def edge_notes(edges: dict[str, str]) -> list[str]:
    return [f"Its best {key} is the {side} of the grid, so a wider range may do better." for key, side in edges.items()]


def forms_text(methods: list[Method], has_sets: bool) -> list[str]:
    """Which form of each method a table shows."""
    said = [f"{method.label} runs with {method.form}." for method in methods if method.form]
    if has_sets:
        said.append("Each point is projected, and a method that corrects the direction follows the natural residual.")
    return said


def _caption(comparison: Race, game: str) -> str:
    options, conditions, entries = comparison.options, comparison.conditions, comparison.entries
    searches = [entry.search for entry in entries if entry.search is not None]
    starts = f"{options.starts} starts" if options.starts > 1 else "start"
    said = [
        f"Methods on {game}, in {conditions.flat.players.dtype}. A start is solved if the residual falls to "
        f"{conditions.limits.tol:g} within {options.max_steps:,} steps, at a local Nash equilibrium. "
        "Evaluations and time are medians over the solved starts, without tuning or compilation. "
        "A product with the Jacobian counts as one evaluation."
    ]
    if searches:
        said.append(
            f"Each tuned method tried {options.settings} settings on the same {starts} that the table reports. That "
            "budget is equal in steps, so a method with more evaluations per step may spend more: the last column "
            "gives what each spent. The column before it counts the settings that solve every start."
        )
    said += forms_text([entry.method for entry in entries], conditions.has_sets)
    if any(search.is_share_open for search in searches):
        said.append("≥ marks a lower bound, where runs ended at too many different points to check them all.")
    if any(entry.method.is_implicit_step for entry in entries):
        said.append("The implicit method goes on past that residual until the point has settled.")
    if idle := int((conditions.first_residuals <= conditions.limits.tol).sum()):
        said.append(f"{idle} of the starts met the tolerance before any step.")
    return " ".join(said)


def table(comparison: Race, game: str) -> Table:
    rows, cautioned = map(_row, comparison.entries), map(cautions, comparison.entries)
    return Table.of(HEADER, [*rows], [*cautioned], _caption(comparison, game), key=3, brief=_BRIEF)


def numbers(entry: Entry) -> dict[str, Any]:
    """A row for programs. What was not measured is `None`."""
    search = entry.search
    costs = [entry.ends[start].evaluations for start in entry.solved]
    return {
        "method": entry.method.name,
        "label": entry.method.label,
        "result": verdict(entry) or ("solved, see notes" if cautions(entry) else "solved"),
        **rate_columns(entry.setting if entry.solved else {}),
        "starts": len(entry.ends) or None,
        "starts_solved": len(entry.solved) if entry.ends else None,
        "starts_at_other_equilibrium": entry.elsewhere if entry.ends else None,
        "evaluations": entry.evaluations,
        "evaluations_min": min(costs, default=None),
        "evaluations_max": max(costs, default=None),
        "evaluations_per_step": entry.evaluations_a_step,
        "seconds": entry.seconds,
        "compile_seconds": entry.compile_seconds,
        "share_of_settings": search and search.share,
        "share_is_lower_bound": search and search.is_share_open,
        "tuning_evaluations": int(search.evaluations.sum()) if search else 0 if entry.ends else None,
        "tuning_is_estimate": search and False,  # programs read this column
        "notes": " ".join(cautions(entry)),
        "form": entry.method.form,
    }
