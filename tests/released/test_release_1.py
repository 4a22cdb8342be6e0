"""What was written against release 0.1.0, or saved by it, keeps working."""

import json
import pickle

import jax
import numpy as np
import pytest

import lrsga_jax as lrsga
from tests import processes
from tests.released import program_1

FOLDER = processes.ROOT / "tests/data/release_1"
RESULTS = json.loads((FOLDER / "results.json").read_text())


def loaded(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def check_same(found, expected):
    """Equal to rounding. A dict may gain keys."""
    if isinstance(expected, dict):
        for key in expected:
            check_same(found[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            check_same(*pair)
    else:
        assert found == (pytest.approx(expected, rel=1e-7, abs=1e-14) if isinstance(expected, float) else expected)


@pytest.mark.parametrize("part", program_1.PARTS, ids=lambda part: part.__name__)
def test_the_program_gives_its_results(part):
    check_same(part(), RESULTS[part.__name__])


@pytest.mark.parametrize("name", ["dense", "limited"])
def test_a_pickled_state_runs_on(name):
    w, _ = program_1.own_loop(program_1.optimizers()[name], 5, *loaded("states")[name])
    check_same(program_1.flat(w), RESULTS["states"][name]["w"])


def test_a_pickled_solution_diagnosis_and_game_work():
    solution, diagnosis = loaded("solution"), loaded("diagnosis")
    assert solution.status is lrsga.Status.CONVERGED and "diagnose" in solution.message and "steps=" in repr(solution)
    check_same(jax.tree.map(np.asarray, solution).trace.residual.tolist(), RESULTS["given_rates"]["trace"][2])
    assert len(lrsga.plot.residuals(solution).lines) == 1
    assert isinstance(diagnosis, lrsga.Diagnosis) and "0.998606" in str(diagnosis)
    assert lrsga.solve(loaded("game"), lrsga.multi_lrsga(0.5)).status == lrsga.Status.CONVERGED


def test_results_of_today_can_be_pickled():
    solution, diagnosis = pickle.loads(pickle.dumps((program_1.traced_run(), program_1.diagnosed())))
    assert solution.evaluations == solution.steps + 1 and diagnosis == program_1.diagnosed()


def test_a_pickle_loads_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).is_local_nash)"
    assert processes.finish(processes.start("-c", code, FOLDER / "diagnosis.pickle")).strip().endswith("True")
