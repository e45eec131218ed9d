import pickle
import struct
import sys

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose

import control_fwmor as fw

A, B, C = np.array([[-1.0, 2.0], [0.0, -3.0]]), np.array([[0.0, 1], [1, 2]]), np.array([[1.0, 4]])
MODEL = {"A": A, "B": B, "C": C}
RESPONSE = C @ np.linalg.solve(2j * np.eye(2) - A, B)


@pytest.fixture
def saved(tmp_path):
    def save(variables, name="model.mat", **options):
        scipy.io.savemat(tmp_path / name, variables, **options)
        return tmp_path / name

    return save


@pytest.fixture
def saved_v73(tmp_path):
    """Write the HDF5 layout of MATLAB's v7.3."""
    h5py = pytest.importorskip("h5py")

    def write(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field in value:
                write(node, field, value[field])
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.ones((1, 6), np.uint32)), value
            node.attrs["MATLAB_object_decode"] = 3
        elif sp.issparse(value):
            node = group.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                node["data"], node["ir"] = value.data, value.indices.astype(np.uint64)
        elif np.size(value) == 0:
            node = group.create_dataset(name, data=np.zeros(2, np.uint64))
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            data = np.atleast_2d(value).T.copy()
            if np.iscomplexobj(data):
                data = data.view([("real", float), ("imag", float)])
            node = group.create_dataset(name, data=data)
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    def save(variables):
        path = tmp_path / "model.mat"
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                write(file, name, value)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        return path

    return save


@pytest.fixture(params=["saved", "saved_v73"])
def saved_either_way(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize(
    "variables",
    [
        MODEL,
        {"a": A, "b": B, "c": C, "d": 0, "e": np.zeros((0, 0))},
        {"a": A, "B": B, "c": C},
        {"A": sp.csc_matrix(A), "B": sp.csc_matrix(B), "C": C, "D": sp.csc_matrix((1, 2))},
        {"A": A.astype(np.int16), "B": B.astype(np.uint8), "C": C.astype(np.float32)},
        {"sys": MODEL, "a": 3.0, "options": {"tolerance": 1e-3}},
        {"project": {"plant": MODEL}},
        {**MODEL, "a": 1.0, "d": 5.0, "e": np.ones(7), "ts": np.arange(5.0), "note": "string"},
        {"A": A @ A, "B": A @ B, "C": C, "E": A, "Ts": 0},
    ],
)
def test_files_as_people_save_them(saved_either_way, variables):
    G = fw.load_mat(saved_either_way(variables))
    assert type(G) is control.StateSpace and (G.dt, G.name) == (0, "model")
    assert_allclose(pickle.loads(pickle.dumps(G))(2j), RESPONSE)


@pytest.mark.parametrize("options", [{"format": "4"}, {"do_compression": True}])
def test_older_and_compressed_formats(saved, options):
    path = saved({**MODEL, "D": [[5.0, 6.0]]}, "rig.v2.mat", **options)
    assert_allclose(fw.load_mat(str(path))(2j), RESPONSE + [5, 6])


def test_suffix_may_be_left_out(saved):
    assert fw.load_mat(saved(MODEL).with_suffix("")).nstates == 2


@pytest.mark.parametrize(
    ("Ts", "dt", "expected"), [(0.1, None, 0.1), (-1, None, True), (0.1, 0, 0), (-5, 2.0, 2.0)]
)
def test_sampling_period(saved_either_way, Ts, dt, expected):
    G = fw.load_mat(saved_either_way({**MODEL, "Ts": Ts}), dt)
    assert G.dt == expected and (G.dt is True) == (expected is True)


def test_measured_density_decides_the_class(saved):
    ones = np.ones((500, 1))
    G = fw.load_mat(saved({"A": -np.eye(500), "B": ones, "C": ones.T, "E": 2 * np.eye(500)}))
    assert isinstance(G, fw.SparseStateSpace) and G(1) == pytest.approx(500 / 3)
    full = sp.csc_matrix(-np.tri(500))
    assert type(fw.load_mat(saved({"A": full, "B": ones, "C": ones.T}))) is control.StateSpace


def test_algebraic_states_are_eliminated(saved):
    G = fw.load_mat(saved({**MODEL, "E": np.diag([1.0, 0.0])}))
    assert G.nstates == 1
    assert_allclose(G(2j), C @ np.linalg.solve(np.diag([2j, 0]) - A, B))


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"A": A, "C": C}, r"no `B` \(it holds A, C\).*dssdata"),
        ({"x": 1.0}, "no `A` and no `B` and no `C`"),
        ({"A": A, "B": B, "E": np.ones((2, 2))}, r"no `C`.*B\^T.*singular \(rank 1 of 2\)"),
        ({**MODEL, "A": 1j * A}, "`A` of model.mat is complex"),
        ({**MODEL, "B": np.nan * B}, "`B` of model.mat has NaN"),
        ({**MODEL, "C": C.T}, "`C` of model.mat is 2 x 1.*transpose"),
        ({**MODEL, "A": np.ones((2, 2, 3))}, "one matrix"),
        ({**MODEL, "D": {"x": 1.0}}, "`D` of model.mat is a struct"),
        ({**MODEL, "Ts": -5}, "`Ts`.*Pass `dt`"),
        ({**MODEL, "E": np.eye(2, k=1)}, "model.mat.*singular.*index"),
        ({"K": MODEL, "P": MODEL}, "2 models, in the structs K, P"),
    ],
)
def test_unusable_contents(saved_either_way, variables, words):
    with pytest.raises(ValueError, match=words):
        fw.load_mat(saved_either_way(variables))


def test_matlab_object(saved):
    def element(kind, data):
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("=II", matlab_class, 0))

    handle = flags(13) + element(5, struct.pack("=ii", 1, 1)) + element(1, b"")
    names = b"".join(element(1, name) for name in (b"sys", b"MCOS", b"ss"))
    path = saved({"gain": 2.0})
    opaque = element(14, flags(17) + names + element(14, handle + element(6, bytes(4))))
    path.write_bytes(path.read_bytes() + opaque)
    with pytest.raises(ValueError, match="MATLAB `ss` object.*dssdata"):
        fw.load_mat(path)


def test_matlab_object_in_v73(saved_v73):
    with pytest.raises(ValueError, match="MATLAB `ss` object.*dssdata"):
        fw.load_mat(saved_v73({"sys": "ss"}))


def test_v73_without_h5py(saved_v73, monkeypatch):
    path = saved_v73(MODEL)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        fw.load_mat(path)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.98])
def test_truncated_file(saved_either_way, share):
    path = saved_either_way(MODEL)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        fw.load_mat(path)


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        (b"# Created by Octave 8.4.0\n# name: A\n# type: scalar\n-1\n", "Octave's text.*'-v7'"),
        (b"Octave-1-L\x00\x01", "Octave's binary"),
        (b"1 2 3\n" * 50, "no MAT-file"),
        (b"", "0 bytes"),
    ],
)
def test_other_formats(tmp_path, contents, words):
    (tmp_path / "model.mat").write_bytes(contents)
    with pytest.raises(ValueError, match=words):
        fw.load_mat(tmp_path / "model.mat")


def test_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        fw.load_mat(tmp_path / "absent.mat")


WITHOUT_E = ["build", "beam", "CDplayer", "heat-cont", "iss", "pde"]


@pytest.mark.parametrize("name", [*WITHOUT_E, "tline", "heat-disc"])
def test_benchmarks_have_their_published_magnitudes(data_folder, name):
    path = data_folder / f"{name}.mat"
    G = fw.load_mat(path, dt=True if name == "heat-disc" else None)
    published = scipy.io.loadmat(path, variable_names=["w", "mag"])
    step = len(published["w"]) // 10
    w, expected = published["w"].ravel()[::step], published["mag"][::step]
    magnitudes = [abs(G(1j * frequency, squeeze=False)).ravel("F") for frequency in w]
    assert_allclose(magnitudes, expected, rtol=1e-6, atol=1e-10 * expected.max())


@pytest.mark.parametrize("name", WITHOUT_E)
def test_benchmarks_have_their_published_hankel_values(data_folder, name):
    path = data_folder / f"{name}.mat"
    G = fw.load_mat(path)
    P = la.solve_continuous_lyapunov(G.A, -G.B @ G.B.T)
    Q = la.solve_continuous_lyapunov(G.A.T, -G.C.T @ G.C)
    values = np.sqrt(np.sort(abs(la.eigvals(P @ Q)))[::-1])
    published = np.sort(scipy.io.loadmat(path, variable_names=["hsv"])["hsv"].ravel())[::-1]
    assert_allclose(values[:4], published[:4], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "words"),
    [("MNA_1", r"no `C`.*B\^T.*`E` is singular"), ("Orr-Som", "no `B` and no `C`.*complex")],
)
def test_unusable_benchmarks(data_folder, name, words):
    with pytest.raises(ValueError, match=words):
        fw.load_mat(data_folder / f"{name}.mat")
