import pickle
from unittest.mock import Mock

import control
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import control_fwmor as fw
from control_fwmor._adapters.models.system import as_system
from control_fwmor._linalg.sparse import factors

A = np.array([[-1.0, 2.0], [0.0, -3.0]])


@pytest.mark.parametrize("points", [2j, 0, [1j], [1j, 2 + 3j, 5]])
@pytest.mark.parametrize(("outputs", "inputs"), [(1, 1), (1, 2), (3, 2)])
def test_response_has_the_values_and_shape_of_python_control(points, outputs, inputs):
    rng = np.random.default_rng(0)
    B, C, D = (rng.normal(size=shape) for shape in [(2, inputs), (outputs, 2), (outputs, inputs)])
    E = np.array([[2.0, 1.0], [0.5, 1.0]])
    expected = control.ss(np.linalg.solve(E, A), np.linalg.solve(E, B), C, D)(points)
    values = fw.SparseStateSpace(A, B, C, D, E)(points)
    assert np.shape(values) == np.shape(expected)
    assert_allclose(values, expected)


def test_large_model_is_never_made_dense():
    n = 200_000
    G = fw.SparseStateSpace(-sp.eye_array(n), np.ones(n), np.ones(n), E=2 * sp.eye_array(n))
    assert G(1j) == pytest.approx(n / (2j + 1))
    assert repr(G) == "<SparseStateSpace: 200000 states, 1 input, 1 output, with E, dt=0>"


@pytest.mark.parametrize("storage", [np.array, sp.csc_matrix, sp.csr_array, sp.lil_matrix])
def test_integers_of_any_storage_become_floats(storage):
    M = storage(np.array([[1, 2], [0, 3]], dtype=np.uint8))
    G = fw.SparseStateSpace(M, M, M, 0, M)
    assert isinstance(G.A, sp.csc_matrix) and isinstance(G.E, sp.csc_matrix)
    for matrix in (G.A.toarray(), G.B, G.C, G.E.toarray()):
        assert_array_equal(-matrix, [[-1, -2], [0, -3]])
    assert_array_equal(G.D, np.zeros((2, 2)))


def test_matrices_are_copied_on_the_way_in():
    given, B = sp.csc_matrix(A), np.ones(2)
    G = fw.SparseStateSpace(given, B, B)
    assert B.shape == (2,) and not np.shares_memory(G.B, B)
    assert not np.shares_memory(G.A.data, given.data)
    assert not np.shares_memory(as_system(G, "sys").matrices.A.data, G.A.data)


def test_pickle():
    stored = pickle.dumps(fw.SparseStateSpace(A, [0, 1], [1, 0], dt=True, name="G"))
    G = pickle.loads(stored)
    assert b"_adapters" not in stored
    assert G.dt is True and (G.name, G.nstates, G.ninputs, G.noutputs) == ("G", 2, 1, 1)
    assert G(0) == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"A": np.ones((2, 3))}, control.ControlDimension, "2 x 3.*square"),
        ({"B": np.ones((1, 2))}, control.ControlDimension, "`B`.*1 x 2.*transpose"),
        ({"C": np.ones(3)}, control.ControlDimension, "`C`.*1 x 3"),
        ({"B": np.ones((2, 0))}, control.ControlDimension, "at least one input"),
        ({"D": np.ones((2, 2))}, control.ControlDimension, "`D`.*2 x 2.*1 x 1"),
        ({"E": sp.eye_array(3)}, control.ControlDimension, "`E`.*3 x 3"),
        ({"A": sp.diags_array([np.nan, 1])}, ValueError, "`A`.*NaN"),
        ({"E": 1j * sp.eye_array(2)}, ValueError, "`E`.*complex"),
        ({"A": "A"}, TypeError, "`A`.*numbers"),
        ({"dt": -1}, ValueError, "`dt` is -1"),
        ({"dt": "fast"}, TypeError, "`dt`"),
        ({"name": "a.b"}, ValueError, "`name`"),
    ],
)
def test_refusals(change, error, words):
    with pytest.raises(error, match=words):
        fw.SparseStateSpace(**{"A": A, "B": [0, 1], "C": [1, 0], **change})


def test_evaluation_at_a_pole_is_refused():
    with pytest.raises(ValueError, match="pole"):
        fw.SparseStateSpace(A, [0, 1], [1, 0])(-3)


def test_the_attributes_multiply_as_matrices_and_can_be_replaced():
    G = fw.SparseStateSpace(sp.csr_array(A), [0, 1], [1, 0], E=2 * sp.eye_array(2))
    assert_allclose(G.A * np.array([1.0, 2.0]), [3, -6])
    assert_allclose((G.E * G.A).toarray(), 2 * A)
    G.A.data *= 2
    assert G(0) == pytest.approx(1 / 3)
    G.A = sp.csr_matrix(A)
    assert G(0) == pytest.approx(2 / 3)


@pytest.mark.parametrize("outputs", [("Cp",), ("Cv",), ("Cp", "Cv")])
@pytest.mark.parametrize("massless", [0, 1])
def test_second_order_model_and_its_dense_form(outputs, massless):
    rng = np.random.default_rng(0)
    M, damping, K = rng.normal(size=(3, 4, 4))
    M[:massless] = M[:, :massless] = 0
    B, C = rng.normal(size=(4, 2)), {key: rng.normal(size=(3, 4)) for key in outputs}
    G = fw.SparseStateSpace.from_second_order(sp.coo_array(M), damping, K, B, **C, name="G")
    dense, s = G.to_statespace(), 0.3 + 2j
    positions = np.linalg.solve(s * s * M + s * damping + K, B)
    expected = sum(C[key] @ positions * (s if key == "Cv" else 1) for key in outputs)
    assert_allclose(G(s), expected)
    assert_allclose(dense(s), expected)
    assert isinstance(dense, control.StateSpace)
    assert (dense.name, dense.nstates) == ("G", 8 - massless)


def test_a_large_second_order_model_stays_sparse():
    M, ones = sp.eye_array(100_000), np.ones(100_000)
    G = fw.SparseStateSpace.from_second_order(2 * M, None, 3 * M, ones, ones)
    assert G(1j) == pytest.approx(100_000)
    with pytest.raises(ValueError, match="200,000 states.*limit.*10,000"):
        G.to_statespace()


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"Cp": None}, ValueError, "no output"),
        ({"damping": 0.1}, control.ControlDimension, "`damping` is 1 x 1.*2 x 2"),
        ({"K": np.eye(3)}, control.ControlDimension, "`K` is 3 x 3"),
        ({"B": np.ones(4)}, control.ControlDimension, "`B` is 4 x 1 and `M` is 2 x 2"),
        ({"Cv": np.eye(2)}, control.ControlDimension, "`Cp` is 1 x 2 and `Cv` is 2 x 2"),
        ({"M": A * np.nan}, ValueError, "`M`.*NaN"),
    ],
)
def test_second_order_refusals(change, error, words):
    given = {"M": A, "damping": A, "K": A, "B": [0, 1], "Cp": [1, 0]}
    with pytest.raises(error, match=words):
        fw.SparseStateSpace.from_second_order(**given | change)


@pytest.mark.parametrize(
    "failure",
    [
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
        MemoryError("Not enough memory to perform factorization."),
        SystemError("gstrf was called with invalid arguments"),
    ],
)
def test_a_factorisation_out_of_memory_is_not_taken_for_a_pole(monkeypatch, failure):
    monkeypatch.setattr(factors, "splu", Mock(side_effect=failure))
    G = fw.examples.heat(30)
    for call in (lambda: G(1j), lambda: fw.fw_h2_reduce(G, 4)):
        with pytest.raises(MemoryError, match="900 rows.*out of memory"):
            call()


def test_a_controller_is_reduced_on_a_sparse_plant():
    """The rod is too long for the dense path. Its own sparse solves judge the result."""
    n, s = 3000, control.tf("s")
    A = (n + 1) ** 2 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    heater, sensor = np.eye(1, n, n // 4)[0], np.eye(1, n, n // 2)[0]
    P = fw.SparseStateSpace(A, 8 * (n + 1) * heater, sensor)
    K = control.ss((2 + 20 / s) * (s / 40 + 1) / (s / 100 + 1) / (s / 400 + 1) ** 2)
    Kr, info = fw.reduce_controller(K, P, 2, return_info=True)

    points = 1j * np.geomspace(0.1, 1e3, 150)
    plant = P(points)
    full, small, plain = (
        np.array([plant, np.ones(len(plant))]) / (1 + plant * C(points))
        for C in (K, Kr, 2 + 20 / s)
    )
    peaks = abs(full).max(axis=1, keepdims=True)
    size, change, change_of_pi = (
        np.linalg.norm(T / peaks, axis=0).max() for T in (full, small - full, plain - full)
    )
    check = info.closed_loop
    assert Kr.nstates == 2 and 0 in Kr.poles() and change < change_of_pi
    assert check.stable and len(check.poles) < 100
    assert info.error == pytest.approx(change / size, rel=0.01)
    assert check.disk_margin_reduced == pytest.approx(1 / abs(small[1] - 0.5).max(), rel=0.01)
