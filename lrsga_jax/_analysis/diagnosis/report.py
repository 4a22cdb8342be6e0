"""The result of `diagnose`."""

import dataclasses
import math
import textwrap
from collections.abc import Callable


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """What kind of point this is. It prints as a short report. An answer of `None` means undecided.

    Attributes:
        is_stationary: No player can improve to first order.
        is_local_nash: Each player is at a local minimum of their own loss.
        is_stable: The point is stationary, H is invertible and S ⪰ 0.
        improving_player: One who could lower their loss, named by their index in w, such as `"w[0]"`.
        residual: As in `Solution`.
        rotation: ‖A‖₂/(‖A‖₂ + ‖S‖₂): 0 in a potential game, and 1 for pure rotation.
        contraction: ‖DT‖₂ of the frozen map at the given rates. The theorem needs it below 1.
        spectral_radius: That of DT. Below 1, the frozen map converges locally.
        step_condition: ητ(h − 1)‖H‖₂. The theorem needs it below 1.

    Example:
        >>> diagnosis = lrsga.diagnose(lrsga.games.false_attractor(), (0.0, 0.0))
        >>> diagnosis.is_stationary, diagnosis.is_local_nash, diagnosis.improving_player
        (True, False, 'w[0]')
    """

    is_stationary: bool
    is_local_nash: bool | None
    is_stable: bool | None
    improving_player: str | None
    residual: float
    rotation: float
    contraction: float | None = None
    spectral_radius: float | None = None
    step_condition: float | None = None
    _reasons: tuple[str, ...] = dataclasses.field(default=("", "", ""), repr=False)
    _dimension: int = dataclasses.field(default=0, repr=False)
    _is_blocked: bool = dataclasses.field(default=False, repr=False)
    _frozen_map: Callable[[float, float], tuple[float, float, float]] | None = dataclasses.field(
        default=None, repr=False, compare=False
    )

    def __copy__(self) -> "Diagnosis":
        return self

    def __deepcopy__(self, memo: object) -> "Diagnosis":
        return self

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_frozen_map": None}  # it holds compiled code

    def __str__(self) -> str:
        words = {True: "yes", False: "no", None: "undecided"}
        answers = {"stationary": self.is_stationary, "local Nash": self.is_local_nash, "stable": self.is_stable}
        rows = [
            (name, f"{words[answer]}: {why}")
            for (name, answer), why in zip(answers.items(), self._reasons, strict=True)
        ]
        rows.append(("residual", f"{self.residual:.2e}"))
        if math.isfinite(self.rotation):
            rows.append(("rotation", f"{self.rotation:.2f} (0 is a potential game, 1 is pure rotation)"))
        if self._is_blocked:
            rows.append(("constraints", "some are active, so all this is about the feasible directions"))
        if self.contraction is not None and self.step_condition is not None:
            met = bool(self.is_stable) and self.contraction < 1 and 0 < self.step_condition < 1
            rows += [
                ("contraction", f"{self.contraction:.6g} (spectral radius {self.spectral_radius:.6g})"),
                ("step condition", f"{self.step_condition:.3g}"),
                (
                    "theorem",
                    "both conditions are met, by a local estimate"
                    if met
                    else "does not apply: it needs a stable point, τ > 0 and both numbers below 1. "
                    "The method may converge all the same",
                ),
            ]
        return "\n".join(
            textwrap.fill(text, 96, initial_indent=f"{name:<16}", subsequent_indent=" " * 16) for name, text in rows
        )
