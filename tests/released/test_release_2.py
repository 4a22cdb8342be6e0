"""What was written against release 0.2.0, or saved by it, keeps working."""

import json
import pickle
import shutil

import jax
import numpy as np
import pytest

import lrsga_jax as lrsga
from tests import processes
from tests.released import program_2
from tests.released.test_release_1 import check_same

FOLDER = processes.ROOT / "tests/data/release_2"
RESULTS = json.loads((FOLDER / "results.json").read_text())


def loaded(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("part", program_2.PARTS, ids=lambda part: part.__name__)
def test_the_program_gives_its_results(part):
    check_same(part(), RESULTS[part.__name__])


@pytest.mark.parametrize("name", program_2.OPTIMIZERS)
def test_each_method_keeps_its_iterates_and_its_pickled_state_runs_on(name):
    ends = program_2.own_loop(name), program_2.own_loop(name, *loaded("states")[name])
    check_same([program_2.flat(w) for w, _ in ends], RESULTS["states"][name])


@pytest.mark.parametrize(("index", "equilibrium"), [(0, [30, 15]), (1, [16, 14]), (2, [2, 2])])
def test_a_pickled_game_is_whole_and_can_be_pickled_again(index, equilibrium):
    game = pickle.loads(pickle.dumps(loaded("games")[index]))
    solution = lrsga.solve(jax.tree.map(lambda leaf: leaf, game))
    np.testing.assert_allclose(program_2.flat(solution.w), equilibrium, atol=1e-6)
    assert index == 2 or lrsga.best_responses(game, solution.w).nash_conv < 1e-6


def test_pickled_results_are_whole():
    solutions = loaded("solutions")
    flat = program_2.flat
    check_same([[one.status.name, flat(one.w), flat(one.multipliers)] for one in solutions], RESULTS["solutions"])
    for solution, words in zip(solutions, ["has settled", "opponent shaping", "A search found"], strict=True):
        assert words in jax.tree.map(np.asarray, solution).message and "steps=" in repr(solution)
    assert solutions[0].trace.steps[:2].tolist() == [0, 5] and solutions[0].evaluations == 16
    assert loaded("responses").gains.tolist() == [2, 0] and loaded("responses").nash_conv == 2
    assert loaded("diagnosis").improving_player == "w[0]" and "curves down" in str(loaded("diagnosis"))


def test_an_unfinished_store_of_the_implicit_step_resumes_and_refuses_another_game(tmp_path):
    store = shutil.copytree(FOLDER / "unfinished.zarr", tmp_path / "runs.zarr")
    assert lrsga.load_sweep(store, partial=True).steps.isnull().sum() == 4
    with pytest.raises(ValueError, match="What differs: the game"):
        program_2.implicit_sweep(store, lrsga.games.bilinear())
    runs = program_2.implicit_sweep(store)
    check_same({name: runs[name].values.tolist() for name in RESULTS["store"]}, RESULTS["store"])
