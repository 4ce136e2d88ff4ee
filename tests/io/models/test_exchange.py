import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
from cases import ARRIVALS, tandem

import kronmap as km

D0, D1 = ARRIVALS.D0, ARRIVALS.D1
MARKED = km.MarkedMAP(D0, {'get "#1"': D1 * [0.2, 0.5, 0.9], "put é": D1 * [0.8, 0.5, 0.1]})
NO_LINE = "line-solver is not installed"


def cell(*matrices):
    array = np.empty((1, len(matrices)), object)
    for k, matrix in enumerate(matrices):
        array[0, k] = matrix
    return array


@pytest.fixture
def imported(tmp_path):
    def run(content, repair=False, **options):
        if isinstance(content, str):
            (path := tmp_path / "m.R").write_text(content)
        else:
            scipy.io.savemat(path := tmp_path / "m.mat", content, **options)
        return km.import_model(path, repair=repair)

    return run


def test_line_reads_our_map(tmp_path):
    butools = pytest.importorskip("line_solver.lib.thirdparty.butools.map", reason=NO_LINE)
    km.export(ARRIVALS, tmp_path / "m.mat")
    matrices = map(np.matrix, scipy.io.loadmat(tmp_path / "m.mat")["MAP"][0])
    found = butools.LagCorrelationsFromMAP(*matrices, 2)
    assert np.ravel(found) == pytest.approx(ARRIVALS.acf([1, 2]))


def test_line_reads_our_marked_map(tmp_path):
    mmap = pytest.importorskip("line_solver.api.mam.mmap_ops", reason=NO_LINE)
    km.export(MARKED, tmp_path / "m.mat")
    matrices = list(scipy.io.loadmat(tmp_path / "m.mat")["MAP"][0])
    assert mmap.mmap_isfeasible(matrices)
    rates = [MARKED.rate(label) for label in MARKED.marks]
    assert mmap.mmap_count_lambda(matrices) == pytest.approx(rates)


@pytest.mark.parametrize("suffix", ["mat", "R"])
@pytest.mark.parametrize("model", [MARKED, km.MarkedMAP(D0, {"only": D1})])
def test_a_marked_map_comes_back_with_its_labels(tmp_path, model, suffix):
    km.export(model, tmp_path / f"m.{suffix}")
    again = km.import_model(tmp_path / f"m.{suffix}")
    assert list(again.marks) == list(model.marks)
    assert np.allclose(list(again.marks.values()), list(model.marks.values()))


def test_a_cell_holds_classes_only_if_its_second_matrix_is_their_total(imported):
    assert imported({"MMAP": cell(D0, D1, 0.3 * D1, 0.7 * D1)}).rate("1") == pytest.approx(
        0.3 * ARRIVALS.rate()
    )
    assert imported({"BMAP": cell(D0, D1 / 2, D1 / 2)}).mean_batch() == pytest.approx(1.5)
    twelve = {"D0": D0} | {f"D{k}": D1 / 12 for k in range(1, 13)}
    assert imported(twelve).mean_batch() == pytest.approx(6.5)


def test_rounded_batches_and_classes_are_repaired(imported):
    third, rest = np.round(D1 / 3, 3), np.round(D1 / 1.5 + 1e-3, 3)
    for content in (
        {"D0": D0, "D1": third, "D2": rest},
        {"M": cell(D0, third + rest, third, rest)},
    ):
        with pytest.raises(km.InvalidModelError, match="repair=True"):
            imported(content)
        assert np.allclose(imported(content, repair=True).D0, D0, atol=0.01)


def test_version_4_and_a_cell_of_a_distribution(imported):
    assert np.array_equal(imported({"D0": D0, "D1": D1}, format="4").D1, D1)
    alpha, A = np.array([[0.25, 0.75]]), np.array([[-3.0, 2.0], [0.0, -1.0]])
    law = imported({"PH": cell(alpha, A)})
    assert np.array_equal(law.A, A)
    assert law.mean() == pytest.approx(1.0)
    assert imported({"PH": cell([[1.0]], [[-4.0]])}).mean() == pytest.approx(0.25)
    assert imported({"MAP": cell([[-4.0]], [[4.0]])}).rate() == pytest.approx(4)


R_MATRICES = [
    "matrix(c(-3, 2, # first row\n  0, -1),\n  nrow = 2,\n  byrow = TRUE)",
    "matrix(\n  data = c(-3, 2, 0, -1), ncol = 2, byrow = T\n)",
    "matrix(c(-3, 2, 0, -1), 2, 2, TRUE)",
    "matrix(by = TRUE, c(-6/2, 2L, 0, -1e0), 2)",
    "matrix(c(-3, 0, 2, -1), 2)  # not byrow = TRUE",
    "rbind(c(-3, 2),\n      c(0, -1))",
    "cbind(c(-3, 0), c(2, -1))",
]


@pytest.mark.parametrize("value", R_MATRICES)
def test_r_matrices_are_not_transposed(imported, value):
    law = imported(f"library(mapfit)\nalpha = c(1/4, 0.75); A <- {value}\nprint(A)\n")
    assert law.A.tolist() == [[-3, 2], [0, -1]]


@pytest.mark.parametrize(
    "value", ["t(matrix(c(-3,0,2,-1), 2))", "matrix(c(-3,0,2,-1), 2) * 2", "c(x)"]
)
def test_r_that_would_have_to_be_run_is_refused(imported, value):
    with pytest.raises(km.InvalidModelError, match=r"m\.R"):
        imported(f"alpha <- c(1, 0)\nA <- {value}\n")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_itself_agrees(tmp_path):
    km.export(MARKED, tmp_path / "m.R")
    lines = [f"source('{tmp_path / 'm.R'}'); cat(t(D12), length(labels), '')"]
    lines += [f"cat(t({value}\n), '')" for value in R_MATRICES]
    (tmp_path / "run.R").write_text("\n".join(lines))
    printed = subprocess.run(
        ["Rscript", tmp_path / "run.R"], capture_output=True, check=True
    ).stdout
    wanted = [*MARKED.marks["put é"].ravel(), 2, *[-3, 2, 0, -1] * len(R_MATRICES)]
    assert list(map(float, printed.split())) == pytest.approx(wanted)


def machines():
    """Starts in one of two states, moves slowly, and can get stuck."""
    one = km.Component([0.3, 0.7, 0], {}, [[0, 0.5, 0], [0.25, 0, 1e-5], [0, 0, 0]])
    return km.compose([one, km.Component([1, 0], {}, [[0, 0.125], [0, 0]])], sync=[])


def test_a_composition_goes_to_matrix_market(tmp_path):
    km.export(tandem(2, 3), tmp_path / "m.mtx")
    Q = tandem(2, 3).generator.to_dense()
    assert scipy.io.mmread(tmp_path / "m.mtx", spmatrix=False).toarray() == pytest.approx(Q)


def test_prisms_explicit_files(tmp_path):
    km.export(machines(), tmp_path / "m.tra")
    Q = machines().generator.to_dense()
    lines = {path.suffix: path.read_text().splitlines() for path in tmp_path.iterdir()}
    assert lines[".tra"][:2] == ["# Transitions (CTMC)", f"6 {(Q > 0).sum()}"]
    i, j, rates = np.loadtxt(lines[".tra"][2:]).T
    assert np.array_equal(rates, Q[i.astype(int), j.astype(int)])
    assert lines[".sta"][:3] == ["(c0,c1)", "0:(0,0)", "1:(0,1)"]
    assert lines[".lab"] == ['0="init" 1="deadlock"', "0: 0", "2: 0", "5: 1"]
    assert np.loadtxt(lines[".dist"]).tolist() == [0.3, 0, 0.7, 0, 0, 0]


def test_a_rate_above_one_needs_no_header(tmp_path):
    km.export(km.compose([km.Component([1, 0], {}, [[0, 2], [1, 0]])], sync=[]), tmp_path / "m.tra")
    assert (tmp_path / "m.tra").read_text() == "2 2\n0 1 2.0\n1 0 1.0\n"


@pytest.mark.parametrize("suffix", ["prism", "drn"])
def test_storm_gives_our_transient_probability(tmp_path, suffix):
    stormpy = pytest.importorskip("stormpy", reason="stormpy is not installed")
    path = str(tmp_path / f"m.{suffix}")
    km.export(machines(), path)
    if suffix == "drn":
        chain = stormpy.build_model_from_drn(path)
        formula = stormpy.parse_property('P=? [F[2,2] "c0_1"]')
    else:
        program = stormpy.parse_prism_program(path, prism_compatibility=True)
        formula, reward = stormpy.parse_properties(
            'P=? [F[2,2] c0=1]; R{"initial"}=? [I=0]', program
        )
        chain = stormpy.build_model(program, [formula, reward])
    values = stormpy.model_checking(chain, formula)
    shares = chain.reward_models["initial"].state_rewards
    found = sum(shares[state] * values[state] for state in chain.initial_states)
    assert found == pytest.approx(machines().reward({0: [0, 1, 0]}, t=2), abs=1e-6)


def test_kpc_toolboxs_map_scale_sets_the_mean():
    kpc = pytest.importorskip("line_solver.api.mam.map_analysis", reason=NO_LINE)
    ours = ARRIVALS.scaled(2.5 * ARRIVALS.rate())
    assert np.allclose(kpc.map_scale(D0, D1, 2.5), [ours.D0, ours.D1])
