"""The table of a comparison by error, as plain text and numbers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lrsga_jax._compare.entry import edges_of
from lrsga_jax._compare.markup import Table
from lrsga_jax._compare.ranking import TUNING_SEEDS, TUNING_STARTS, Ranked, Ranking, errors_of
from lrsga_jax._compare.record import common_record
from lrsga_jax._compare.report import NOTHING, edge_notes, forms_text, rate_columns, setting_text
from lrsga_jax._solve.result import Status

CURVE_HEADER = ("method", "start", "seed", "step", "evaluations", "error", "label")
_HEADER = (
    "method",
    "best setting",
    "median error",
    "lower quartile",
    "upper quartile",
    "steps",
    "evaluations of F",
    "tuning, evaluations",
)
_BRIEF = {0: "method", 2: "error", 3: "25 %", 4: "75 %", 5: "steps", 7: "tuning"}


def cautions(entry: Ranked) -> list[str]:
    if entry.failure is not None:
        return [entry.failure]
    errors, status, said = errors_of(entry.runs), entry.runs.status.values, []
    if lost := np.count_nonzero(np.isinf(errors)):
        said.append(f"{lost} of {errors.size} runs diverged or have no finite error, and count as infinite.")
    if early := np.count_nonzero((status == Status.CONVERGED) | (status == Status.STALLED)):
        said.append(
            f"{early} of {errors.size} runs ended early, at the tolerance or where their steps are lost in rounding."
        )
    return said + edge_notes(edges_of(entry.grid, entry.setting))


def numbers(ranking: Ranking) -> list[dict[str, Any]]:
    """Rows for programs. What was not measured is `None`."""

    def row(place: int, entry: Ranked) -> dict[str, Any]:
        has_run = entry.runs is not None
        lower, median, upper = entry.quartiles.tolist() if has_run else [None] * 3
        return {
            "method": entry.method.name,
            "label": entry.method.label,
            "rank": place if has_run else None,
            "error": median,
            "error_lower_quartile": lower,
            "error_upper_quartile": upper,
            **rate_columns(entry.setting),
            "runs": entry.runs.status.size if has_run else None,
            "runs_diverged": int(np.isinf(errors_of(entry.runs)).sum()) if has_run else None,
            "steps": float(entry.runs.steps.median()) if has_run else None,
            "evaluations": float(entry.runs.evaluations.median()) if has_run else None,
            "tuning_evaluations": entry.tuning_evaluations if has_run else None,
            "notes": " ".join(cautions(entry)),
            "form": entry.method.form,
        }

    return [row(place, entry) for place, entry in enumerate(ranking.entries, 1)]


def table(ranking: Ranking, game: str) -> Table:
    def text(entry: Ranked, row: dict[str, Any]) -> list[str]:
        if entry.failure is not None:
            return [entry.method.label, NOTHING, "failed", *[NOTHING] * 5]
        errors = (f"{row[key]:.3g}" for key in ("error", "error_lower_quartile", "error_upper_quartile"))
        counts = (f"{row[key]:,.0f}" for key in ("steps", "evaluations", "tuning_evaluations"))
        return [entry.method.label, setting_text(entry.setting) or "untuned", *errors, *counts]

    rows = [*map(text, ranking.entries, numbers(ranking))]
    return Table.of(_HEADER, rows, [*map(cautions, ranking.entries)], _caption(ranking, game), key=2, brief=_BRIEF)


def _caption(ranking: Ranking, game: str) -> str:
    options, conditions = ranking.options, ranking.conditions
    error = "the exact game's residual" if ranking.curve == "curve" else "the given metric"
    said = [
        f"Methods on {game}, in {conditions.flat.players.dtype}, ranked by {error} after {options.budget:,} "
        "evaluations of F. A product with the Jacobian counts as one. The ends are not checked to be Nash equilibria."
    ]
    if ranking.is_sampled:
        each = f", each by its median over {options.starts} starts" if options.starts > 1 else ""
        said.append(
            f"Medians and quartiles are over {options.seeds} seeds{each}. "
            f"Each tuned method tried up to {options.settings} settings with that budget, on {TUNING_SEEDS} other "
            f"seeds and {min(options.starts, TUNING_STARTS)} of the starts."
        )
    else:
        said.append(
            f"Medians and quartiles are over {options.starts} starts, on which each tuned method tried up to "
            f"{options.settings} settings with that budget."
        )
    return " ".join(said + forms_text([entry.method for entry in ranking.entries], conditions.has_sets))


def record(ranking: Ranking) -> dict[str, Any]:
    pairs = zip(ranking.entries, numbers(ranking), strict=True)
    methods = [row | {"grid": entry.grid, "setting": entry.setting, "stores": entry.stores} for entry, row in pairs]
    return common_record(ranking.options, ranking.conditions) | {"methods": methods}


def curve_rows(ranking: Ranking) -> Iterator[list[Any]]:
    for entry in (entry for entry in ranking.entries if entry.runs is not None):
        frame = entry.runs[["curve_evaluations", ranking.curve]].to_dataframe().reset_index()
        for row in frame.dropna(subset="curve_evaluations").to_dict("records"):
            place = row["start"], row.get("seed"), row["step"]
            yield [entry.method.name, *place, int(row["curve_evaluations"]), row[ranking.curve], entry.method.label]
