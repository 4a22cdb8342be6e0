"""What a comparison reports: a `DataFrame` of numbers for programs, and the same as text and figures for people.

Each method's entry is scored into a row. The text is a second frame, of those rows put through templates, with a
caption and lettered notes. pandas lays it out as plain text, Markdown, LaTeX and HTML. Labels and error messages are
the user's, so each format first escapes every cell and sentence, and none of them is ever read as markup.

The figures have the sizes at which a journal prints them. A race gets two: the residuals at each method's best setting,
and the evaluations over each method's grid. A comparison within a budget gets the errors at the best settings.
"""

import html
import itertools
import re
import textwrap
from collections.abc import Callable
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lrsga_jax._common.output import Output, as_json, figure_files, latex_text
from lrsga_jax._common.provenance import provenance, source_digest
from lrsga_jax._compare.conditions import Conditions, Options, Outcome
from lrsga_jax._compare.contest import TUNING_SEEDS, TUNING_STARTS, Entry
from lrsga_jax._game.game import has_samples
from lrsga_jax._optimizers.implicit import implicit_lrsga
from lrsga_jax._solve.solution import Status
from lrsga_jax._solve.solver import DEFAULT_TOL
from lrsga_jax.plot import _style, curves, region
from lrsga_jax.plot._curves import MOST_LINES
from lrsga_jax.plot._style import plain

# The columns of the text, as templates of a row. A cell whose values were not measured shows a dash.
_RACE = {
    "method": "{label}",
    "best setting": "{_setting}",
    "starts solved": "{starts_solved}/{starts}",
    "evaluations of F": "{evaluations:,.12g}",
    "per step": "{evaluations_per_step:,.1f}",
    "time, ms": "{_milliseconds:,.3f}",
    "compile, s": "{compile_seconds:.1f}",
    "% of settings": "{_share}",
    "tuning, evaluations": "{tuning_evaluations:,}",
}
_BUDGET = {
    "method": "{label}",
    "best setting": "{_setting}",
    "median error": "{error:.3g}",
    "lower quartile": "{error_lower_quartile:.3g}",
    "upper quartile": "{error_upper_quartile:.3g}",
    "steps": "{steps:,.0f}",
    "evaluations of F": "{evaluations:,.0f}",
    "tuning, evaluations": "{tuning_evaluations:,}",
}
_GREEK = {r"\blearning\\_rate=": r"$\\eta$=", r"\b(tau|alpha|beta|gamma)=": r"$\\\1$="}
_HEADING = 7  # letters in a line of a LaTeX heading
_COLUMN = 3.4  # inches
_STYLE = {"font.size": 8, "xtick.labelsize": 7, "ytick.labelsize": 7, "lines.linewidth": 1.1, "lines.markersize": 5}

Row = dict[str, Any]  # with None or NaN for what was not measured; a key that starts with _ is for the text alone


def _race_numbers(entry: Entry, rates: Row) -> tuple[Row, list[str]]:
    """What a race has measured, and what keeps that from being a plain result."""
    best = entry.best
    costs = best.evaluations[best.solved]
    happenings = {
        "ran out of steps": best.status == Status.MAX_STEPS,
        "diverged": best.status == Status.DIVERGED,
        "stalled": best.status == Status.STALLED,
        "stopped at a point that is not a Nash equilibrium": best.outcome == Outcome.NOT_NASH,
        "stopped at a stationary point that could not be shown to be Nash": best.outcome == Outcome.UNDECIDED,
        "reached an equilibrium that other methods did not": best.elsewhere,
    }
    notes = [
        f"From every start it {what}." if where.all() else f"From {where.sum()} of {len(best)} starts it {what}."
        for what, where in happenings.items()
        if where.any()
    ]
    result = "solved, see notes" if notes or entry.edges(entry.setting) else "solved"
    if costs.empty:
        result = "not Nash" if Outcome.NOT_NASH in best.outcome.values else "not converged"
        if entry.grid:
            notes.insert(0, "No setting was seen to reach an equilibrium. The curve is that of the lowest residual.")

    tried = entry.tried[entry.tried.stage == 0]
    share = tried.solved.groupby(tried.setting).all().mean()
    is_lower_bound = (tried.solved | (tried.outcome == Outcome.UNCHECKED)).groupby(tried.setting).all().mean() > share
    before_steps = entry.curves.evaluations[entry.curves.step == 0].sum()
    numbers = {
        "result": result,
        **rates,
        "starts": len(best),
        "starts_solved": len(costs),
        "starts_at_other_equilibrium": best.elsewhere.sum(),
        "evaluations": costs.median(),
        "evaluations_min": costs.min(),
        "evaluations_max": costs.max(),
        "evaluations_per_step": (best.evaluations.sum() - before_steps) / (best.steps.sum() or np.nan),
        "seconds": best.seconds.median(),
        "_milliseconds": 1e3 * best.seconds.median(),
        "compile_seconds": entry.runner.compile_seconds,
        "share_of_settings": share if entry.grid else None,
        "share_is_lower_bound": is_lower_bound if entry.grid else None,
        "_share": f"{'≥' if is_lower_bound else ''}{100 * share:.3g}" if entry.grid else None,
    }
    return numbers, notes


def _budget_numbers(entry: Entry, rates: Row, rank: int) -> tuple[Row, list[str]]:
    best = entry.best
    lower, median, upper = entry.quartiles
    notes = []
    if lost := np.isinf(best.error).sum():
        notes.append(f"{lost} of {len(best)} runs diverged or have no finite error, and count as infinite.")
    if early := best.status.isin([Status.CONVERGED, Status.STALLED]).sum():
        notes.append(f"{early} of {len(best)} runs ended early, at the tolerance or with steps lost in rounding.")
    numbers = {
        "rank": rank,
        "error": median,
        "error_lower_quartile": lower,
        "error_upper_quartile": upper,
        **rates,
        "runs": len(best),
        "runs_diverged": lost,
        "steps": best.steps.median(),
        "evaluations": best.evaluations.median(),
    }
    return numbers, notes


def _row(entry: Entry, place: int) -> Row:
    """In a race that a method never finished, no setting is called its best."""
    row = {"method": entry.method.name, "label": entry.method.label}
    if entry.failure:
        return row | {"result": "failed", "notes": entry.failure, "form": entry.method.form}
    is_race = not entry.conditions.options.budget
    setting = entry.setting if not is_race or entry.best.solved.any() else {}
    rates: Row = dict.fromkeys(["rate", "rate_value", "second_rate", "second_rate_value"])
    rates.update(zip(rates, itertools.chain(*setting.items()), strict=False))
    numbers, notes = _race_numbers(entry, rates) if is_race else _budget_numbers(entry, rates, place)
    shown = ", ".join(f"{key}={value:.12g}" for key, value in setting.items())
    return {
        **row,
        **numbers,
        "_setting": (shown or None) if entry.grid else "untuned",
        "tuning_evaluations": entry.tried.evaluations.sum() if entry.grid else 0,
        "notes": " ".join(notes + entry.edges(setting)),
        "form": entry.method.form,
    }


def _caption(conditions: Conditions, entries: list[Entry], rows: list[Row], title: str) -> str:
    options = conditions.options
    starts = len(conditions.starts)
    said = [f"Methods on {title}, in {conditions.players.dtype}. A product with the Jacobian counts as one evaluation."]
    if not options.budget:
        goal = f"the residual falls to {options.tol:g}" if options.tol else "the test of stationarity passes"
        said.append(
            f"A start is solved if {goal} within {options.max_steps:,} steps, "
            "at a local Nash equilibrium. Evaluations and time are medians over the solved starts, without tuning or "
            f"compilation. Each tuned method tried up to {options.settings} settings, coarse and then fine, on the "
            "starts that the table reports. That effort is equal in steps, so a method with more evaluations per step "
            "may spend more: the last column gives what each spent. The column before it counts the coarse settings "
            "that solve every start."
        )
        if any(row.get("share_is_lower_bound") for row in rows):
            said.append("It has ≥ where runs ended at too many different points to check them all.")
        if any(entry.method.core is implicit_lrsga for entry in entries):
            said.append("The implicit method goes on until the point has settled, and its test is counted.")
        if idle := starts - len(conditions.unsolved):
            said.append(f"{idle} of the starts met the tolerance before any step.")
    else:
        said.append(
            f"The error is {'the given metric' if options.metric else 'the residual of the exact game'} after "
            f"{options.budget:,} evaluations of F. The ends are not checked to be Nash equilibria. Each tuned method "
            f"tried up to {options.settings} settings with that budget."
        )
        said.append(
            f"It did so on {TUNING_SEEDS} seeds and {min(starts, TUNING_STARTS)} of the starts. Medians and "
            f"quartiles are over {options.seeds} other seeds, each by its median over {starts} start(s)."
            if has_samples(conditions.game)
            else f"Medians and quartiles are over the same {starts} start(s)."
        )
    said += [f"{entry.method.label} runs with {entry.method.form}." for entry in entries if entry.method.form]
    if conditions.judge.problem.has_sets:
        said.append("Each point is projected, and a method that corrects the direction follows the natural residual.")
    return " ".join(said)


def file_names(options: Options) -> list[str]:
    """Those that `Report.write` will write."""
    stems = ["errors"] if options.budget else ["residuals", "regions"]
    return ["table.csv", "table.md", "table.tex", "notes.tex", "record.json", f"{stems[0]}.csv", *figure_files(*stems)]


class Report:
    """The entries as a `table` of numbers, and as the text of `cells`, `caption` and `notes`."""

    def __init__(self, conditions: Conditions, entries: list[Entry], title: str) -> None:
        self.conditions = conditions
        self.entries = entries
        self.finished = [entry for entry in entries if not entry.failure]
        rows = [_row(entry, place) for place, entry in enumerate(entries, 1)]
        # The cells are objects, so that counts stay whole beside what was not measured.
        self.table = pd.DataFrame(rows, columns=max(rows, key=len), dtype=object).filter(regex="^[^_]")
        self.caption = _caption(conditions, entries, rows, title)
        self.notes: list[str] = []  # each with its letter in front
        templates = _BUDGET if conditions.options.budget else _RACE
        compared = "median error" if conditions.options.budget else "evaluations of F"
        lines = []
        for row in rows:
            cells = {title: _filled(template, row) for title, template in templates.items()}
            if cells[compared] == "–":
                cells[compared] = row["result"]
            if row["notes"]:
                letter = np.base_repr(10 + len(self.notes), 36).lower()  # a to z, and numbers after that
                cells[compared] += f" ({letter})"
                self.notes.append(f"({letter}) {row['notes']}")
            lines.append(cells)
        self.cells = pd.DataFrame(lines)

    def _escaped(self, escape: Callable[[str], str]) -> tuple[pd.DataFrame, list[str]]:
        """The cells, and the caption followed by the notes."""
        cells = self.cells.map(printable).map(escape).rename(columns=escape)
        return cells, [escape(printable(text)) for text in (self.caption, *self.notes)]

    def as_text(self) -> str:
        cells, paragraphs = self._escaped(str)
        return "\n".join([cells.to_markdown(index=False, disable_numparse=True, tablefmt="plain"), "", *paragraphs])

    def as_markdown(self) -> str:
        cells, paragraphs = self._escaped(lambda text: re.sub(r"[\\`*_\[\]<>|&$~#]", r"\\\g<0>", text))
        table = cells.to_markdown(index=False, disable_numparse=True, stralign="right", colalign=["left", "left"])
        return "\n\n".join([table, *paragraphs]) + "\n"

    def as_html(self) -> str:
        cells, paragraphs = self._escaped(html.escape)
        body = "<p>".join([cells.to_html(index=False, escape=False), *paragraphs])
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'  # or a notebook reads $ as mathematics

    def as_latex(self) -> tuple[str, str]:
        """A bare `tabular`, which needs booktabs, and the paragraphs that explain it. It is cut to a page's width."""
        cells, paragraphs = self._escaped(latex_text)
        cells = cells.drop(columns=["per step", "compile, s"], errors="ignore")
        cells["best setting"] = cells["best setting"].replace(_GREEK, regex=True)
        headings = (textwrap.wrap(title, _HEADING, break_long_words=False) for title in cells)
        cells.columns = [r"\shortstack[r]{" + r"\\".join(lines) + "}" for lines in headings]
        tabular = cells.to_latex(index=False, column_format="ll".ljust(cells.shape[1], "r"))
        return tabular, "\n\n".join(paragraphs) + "\n"

    def write(self, output: Output, origin: Callable[[Row], Row]) -> None:
        conditions = self.conditions
        output.table("table.csv", [self.table])
        output.text("table.md", self.as_markdown())
        for name, text in zip(("table.tex", "notes.tex"), self.as_latex(), strict=True):
            output.text(name, text)
        methods = self.table.assign(
            grid=[entry.grid for entry in self.entries], stores=[entry.stores for entry in self.entries]
        )
        record = {
            **{key: getattr(conditions.options, key) for key in ("seed", "settings", "max_steps", "budget", "seeds")},
            "starts": len(conditions.starts),
            "tol": conditions.limits.tol,
            "precision": str(conditions.players.dtype),
            **provenance(),
            "source_digest": source_digest(),
            "units": conditions.units._asdict(),
            "start_points": conditions.starts,
            "methods": methods.to_dict("records"),
        }
        output.text("record.json", as_json(origin(record)) + "\n")
        curves = [entry.curves for entry in self.finished]
        output.table("errors.csv" if conditions.options.budget else "residuals.csv", curves)
        _write_figures(output, conditions, self.finished)


def printable(text: str) -> str:
    """With line breaks and control characters spelled out, so that they can neither end a row nor steer a terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def _filled(template: str, row: Row) -> str:
    try:
        return template.format_map({key: value for key, value in row.items() if pd.notna(value)})
    except KeyError:
        return "–"


def _write_figures(output: Output, conditions: Conditions, entries: list[Entry]) -> None:
    """`entries` are those that did not fail. An empty figure is written too, or an earlier one would stay."""
    options = conditions.options
    with (
        _style.page_style(options.style, options.size),
        matplotlib.style.context({key: _style.preferred(key, ours) for key, ours in _STYLE.items()}),
    ):
        page = _style.new_page(_COLUMN, 2.6 + 0.08 * len(entries))
        if options.budget:
            _errors(page.add_subplot(), entries, "error" if options.metric else "curve")
            output.figure("errors", page)
        else:
            _residuals(page.add_subplot(), entries, conditions)
            output.figure("residuals", page)
            output.figure("regions", _regions([entry for entry in entries if entry.grid]))


def _errors(ax: Axes, entries: list[Entry], value: str) -> None:
    if entries:
        curves({entry.method.label: entry.runs for entry in entries[:MOST_LINES]}, ax, value=value, x="evaluations")
    if len(entries) > MOST_LINES:
        ax.set_title(f"the best {MOST_LINES} of {len(entries)} methods")


def _median_curve(entry: Entry) -> tuple[np.ndarray, np.ndarray]:
    """Over the solved starts, or all if there are none. A run that has ended keeps its last residual."""
    counted = entry.best.solved | ~entry.best.solved.any()
    points = entry.curves[entry.curves.start.map(counted)]
    counts = np.unique(points.evaluations.clip(upper=entry.best.evaluations[counted].median()))
    logs = np.log(points.residual.fillna(np.inf).clip(1e-300, 1e300))
    lines = [np.interp(counts, run.evaluations, logs[run.index]) for _, run in points.groupby("start")]
    return counts, np.exp(np.median(lines, 0))


def _legend_label(entry: Entry) -> str:
    best = entry.best
    remarks = {
        f"solved {best.solved.sum()} of {len(best)}": not best.solved.all(),
        "other equilibrium": best.elsewhere.any(),
        "Nash unproven": Outcome.UNDECIDED in best.outcome.values,
    }
    return plain(" ".join([entry.method.label, *(f"({text})" for text, holds in remarks.items() if holds)]))


def _residuals(ax: Axes, entries: list[Entry], conditions: Conditions) -> None:
    """Residuals beyond the frame lie on its edge. A mark ends each line, and is hollow if no start was solved."""
    tol = conditions.limits.tol
    frame = (tol or DEFAULT_TOL * min(1, conditions.first_residual)) / 30, conditions.first_residual * 30
    ax.set(xscale="log", yscale="log", ylim=frame, xlabel="evaluations of $F$", ylabel="median residual")
    paths = [(counts, residuals.clip(*frame)) for counts, residuals in map(_median_curve, entries)]
    lines = _style.draw_lines(ax, map(_legend_label, entries), paths)
    for entry, line, marker in zip(entries, lines, itertools.cycle("osD^v<>Pph*")):
        fill = "full" if entry.best.solved.any() else "none"
        line.set(marker=marker, markevery=[-1], fillstyle=fill, clip_on=False, zorder=3)
    if tol:
        ax.axhline(tol, color="grey", linewidth=0.6, label="tolerance")
    _style.legend_below([ax])


def _regions(entries: list[Entry]) -> Figure:
    if not entries:
        figure = _style.new_page(_COLUMN, 0.5)
        figure.suptitle("No method was tuned, so there are no regions.")
        return figure
    axes = _style.new_panels(len(entries), 1.8, 1.5)
    panels = {}
    for ax, entry in zip(axes, entries, strict=True):
        tried = entry.tried[entry.tried.stage == 0]
        doubted = tried[tried.outcome.isin([Outcome.NOT_NASH, Outcome.UNCHECKED])]
        _mark_settings(ax, entry, doubted, label="some ends not Nash or unchecked", **_style.mark("D", 0.4, "#D55E00"))
        _mark_settings(ax, entry, entry.best[entry.best.solved], label="best setting", **_style.mark("*", 1.5))
        counted = entry.coarse.evaluations.where(tried.solved.values.reshape(entry.coarse.status.shape))
        panels[entry.method.label] = entry.coarse.assign(evaluations=counted)
    region(panels, axes, value="evaluations")
    return axes[0].figure


def _mark_settings(ax: Axes, entry: Entry, runs: pd.DataFrame, **style: Any) -> None:
    """Marks the settings of these runs. Over one rate the panel is a curve, whose height is the evaluations."""
    costs = runs.evaluations.groupby(runs.setting).median()
    if points := [[*entry.settings[place].values(), cost][:2] for place, cost in costs.items()]:
        ax.plot(*np.transpose(points), zorder=5, **style)
