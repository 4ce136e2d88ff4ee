"""Each call in the table of other names, beside the port of BuTools in `line-solver`."""

import importlib
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cases import random_dmap, random_map

import kronmap as km

pytest.importorskip("line_solver", reason="line-solver is not installed")
PACKAGES = [
    "ph",
    "dph",
    "map",
    "dmap",
    "mc",
    "moments",
    "mam",
    "queues",
    "reptrans",
    "fitting",
    "trace",
]
PAGE = Path(__file__).parent.parent / "docs" / "reference" / "other-names.md"
RNG = np.random.default_rng(5)
MAP, DMAP = random_map(RNG, 3), random_dmap(RNG, 3)
PH, DPH = MAP.marginal(), DMAP.marginal()
MAP2 = km.MAP([[-3, 1], [0, -0.5]], [[1.8, 0.2], [0.1, 0.4]])
DMAP2 = km.DMAP([[0.3, 0.2], [0, 0.85]], [[0.45, 0.05], [0.03, 0.12]])
SHARES = np.array([[0.2], [0.5], [0.9]])
MARKS = {"a": MAP.D1 * SHARES, "b": MAP.D1 * (1 - SHARES)}
MARKED = km.MarkedMAP(MAP.D0, MARKS)
STEPS = [DMAP.D0, DMAP.D1 * SHARES, DMAP.D1 * (1 - SHARES)]
X = np.array([0.0, 1, 2, 7])
WAVY = km.ME([0.2, 0.3, 0.5], [[-1, 0, 0], [0, -3, 2], [0, -2, -3]])
FALLING = km.MG([0, 0, 1], [[0.22, 0, 0], [0.3, 0.1, 0.55], [0.26, 0, 0.73]])
DIPPING = km.ME([-0.4, 1.4, 0], [[-4, 1, 1], [0, -2, 1], [1, 0, -8]])


@pytest.fixture(autouse=True)
def _single_entries_are_numbers(monkeypatch):
    """The port takes a 1 x 1 matrix for a number, which NumPy no longer does."""
    put = np.ndarray.__setitem__

    def lenient(matrix, place, value):
        put(matrix, place, np.ravel(value)[0] if np.size(value) == 1 else value)

    monkeypatch.setattr(np.matrix, "__setitem__", lenient, raising=False)
    scalar_dot = SimpleNamespace(**vars(np) | {"dot": lambda a, b: np.dot(a, b).item()})
    monkeypatch.setitem(port("MEFromMoments").__globals__, "np", scalar_dot)


def port(name):
    for package in PACKAGES:
        module = importlib.import_module(f"line_solver.lib.thirdparty.butools.{package}")
        if getattr(module, name, None):
            return getattr(module, name)
    raise LookupError(name)


def call(name, *arguments):
    """Call the port, with models as their matrices."""
    given = []
    for own in arguments:
        if isinstance(own, km.MarkedRAP):
            given.append([np.matrix(M) for M in (own.D0, *own.marks.values())])
        elif hasattr(own, "order"):
            given += map(np.matrix, (own.D0, own.D1) if hasattr(own, "D1") else (own.alpha, own.A))
        elif isinstance(own, list) and np.ndim(own[0]) == 2:
            given.append(list(map(np.matrix, own)))
        else:
            given.append(np.matrix(own) if np.ndim(own) == 2 else own)
    return port(name)(*given)


def law(kind, parts):
    return kind(np.ravel(parts[0]).real, np.asarray(parts[1]).real)


def joint(process, n=3):
    return [[process.joint_moment((i, j)) for j in range(n)] for i in range(n)]


def by_class(process):
    return [[[process.joint_moment(k, (i, j)) for j in range(3)] for i in range(3)] for k in "ab"]


def hidden(kind, *matrices):
    B = np.eye(len(matrices[0])) * 1.2 - 0.2 / len(matrices[0])
    first, *others = (np.linalg.solve(B, M @ B) for M in matrices)
    return kind(first, dict(zip("ab", others, strict=True)) if len(others) > 1 else others[0])


def moments(model, count=5):
    return (model.marginal() if hasattr(model, "D1") else model).moment(range(1, count + 1))


def marked(parts):
    return km.MarkedRAP(
        np.asarray(parts[0]), dict(zip("ab", map(np.asarray, parts[1:]), strict=True))
    )


TWIN = km.MarkedMAP(STEPS[0] - np.eye(3), dict(zip("ab", STEPS[1:], strict=True)))
DOUBLE = km.mixture([0.5, 0.5], [PH, PH])
Q = MAP.D0 + MAP.D1
BLOCKS = [0.6 * (DMAP.D0 + DMAP.D1), 0.4 * DMAP.D0, 0.3 * DMAP.D1, 0.1 * DMAP.D1]
FALLS = [sum(BLOCKS[:k]) for k in (3, 2, 1)]  # From the levels 0, 1 and 2 to level 0.
LEVELS = BLOCKS[0], BLOCKS[1], BLOCKS[2] + BLOCKS[3]
DRIFTS = np.array([1.0, -9, 0])
TRACE = MAP.sample(2000, rng=0)


def fluid_cdf(*more):
    return np.sum(
        port("FluidStationaryDistr")(*call("GeneralFluidSolve", Q, np.diag(DRIFTS), *more), X),
        axis=1,
    )


def twin_joint():
    """Its matrices hold rising moments; so do the first row and column, of one gap."""
    return [km.convert_moments(np.array(own)[1:, 1:], "rising", "raw") for own in by_class(TWIN)]


# Each line names some functions that do the same, and gives their figures and ours.
CASES = {
    "MomentsFromPH MomentsFromME": lambda f: (call(f, PH, 5), moments(PH)),
    "MomentsFromDPH MomentsFromMG": lambda f: (call(f, DPH, 5), moments(DPH)),
    "PdfFromPH PdfFromME": lambda f: (call(f, PH, X), PH.pdf(X)),
    "CdfFromPH CdfFromME": lambda f: (call(f, PH, X), PH.cdf(X)),
    "IntervalPdfFromPH": lambda f: (call(f, PH, X)[1], np.diff(PH.cdf(X)) / np.diff(X)),
    "PmfFromDPH PmfFromMG": lambda f: (call(f, DPH, X.astype(int)), DPH.pmf(X)),
    "CdfFromDPH CdfFromMG": lambda f: (call(f, DPH, X.astype(int)), DPH.cdf(X)),
    "MarginalDistributionFromMAP MarginalDistributionFromRAP": lambda f: (
        call(f, MAP)[0],
        PH.alpha,
    ),
    "MarginalDistributionFromDMAP MarginalDistributionFromDRAP": lambda f: (
        call(f, DMAP)[0],
        DPH.alpha,
    ),
    "MarginalDistributionFromMMAP MarginalDistributionFromMRAP": lambda f: (
        call(f, MARKED)[0],
        MARKED.total.alpha,
    ),
    "MarginalDistributionFromDMMAP MarginalDistributionFromDMRAP": lambda f: (
        call(f, STEPS)[0],
        DPH.alpha,
    ),
    "MarginalMomentsFromMAP MarginalMomentsFromRAP": lambda f: (call(f, MAP), moments(MAP)),
    "MarginalMomentsFromDMAP MarginalMomentsFromDRAP": lambda f: (call(f, DMAP), moments(DMAP)),
    "MarginalMomentsFromMMAP MarginalMomentsFromMRAP": lambda f: (
        call(f, MARKED),
        moments(MARKED.total),
    ),
    "MarginalMomentsFromDMMAP MarginalMomentsFromDMRAP": lambda f: (call(f, STEPS), moments(DMAP)),
    "LagCorrelationsFromMAP LagCorrelationsFromRAP": lambda f: (
        call(f, MAP, 3),
        MAP.acf([1, 2, 3]),
    ),
    "LagCorrelationsFromDMAP LagCorrelationsFromDRAP": lambda f: (
        call(f, DMAP, 3),
        DMAP.acf([1, 2, 3]),
    ),
    "LagkJointMomentsFromMAP LagkJointMomentsFromRAP": lambda f: (call(f, MAP, 2), joint(MAP)),
    "LagkJointMomentsFromDMAP LagkJointMomentsFromDRAP": lambda f: (call(f, DMAP, 2), joint(DMAP)),
    "LagkJointMomentsFromMMAP LagkJointMomentsFromMRAP": lambda f: (
        call(f, MARKED, 2),
        by_class(MARKED),
    ),
    "LagkJointMomentsFromDMMAP LagkJointMomentsFromDMRAP": lambda f: (
        np.array(call(f, STEPS, 2))[:, 1:, 1:],
        twin_joint(),
    ),
    "APHFrom2Moments": lambda f: (
        moments(law(km.PH, call(f, [2, 5])), 2),
        moments(km.match_moments([2, 5]), 2),
    ),
    "APHFrom3Moments PH2From3Moments": lambda f: (
        moments(law(km.PH, call(f, [1, 3, 15])), 3),
        moments(km.match_moments([1, 3, 15]), 3),
    ),
    "MEFromMoments": lambda f: (
        law(km.ME, call(f, moments(WAVY))).cdf(X),
        km.match_moments(moments(WAVY), form="me").cdf(X),
    ),
    "PH3From5Moments": lambda f: (
        law(km.ME, call(f, moments(PH))).cdf(X),
        km.markovian(km.match_moments(moments(PH), form="me")).cdf(X),
    ),
    "DPH2From3Moments MGFromMoments": lambda f: (
        law(km.MG, call(f, moments(DMAP2, 3))).pmf(X),
        km.match_moments(moments(DMAP2, 3), discrete=True).pmf(X),
    ),
    "CanonicalFromPH2": lambda f: (
        call(f, MAP2.marginal())[0],
        km.canonical_form(MAP2.marginal()).alpha,
    ),
    "CanonicalFromDPH2": lambda f: (
        call(f, DMAP2.marginal())[0],
        km.canonical_form(DMAP2.marginal()).alpha,
    ),
    "CanonicalFromPH3": lambda f: (law(km.ME, call(f, PH)).cdf(X), km.markovian(PH).cdf(X)),
    "PHFromME": lambda f: (
        law(km.ME, call(f, PH.similar(np.eye(3) * 1.3 - 0.1))).cdf(X),
        km.markovian(PH.similar(np.eye(3) * 1.3 - 0.1)).cdf(X),
    ),
    "DPHFromMG CanonicalFromDPH3": lambda f: (
        law(km.MG, call(f, DPH)).pmf(X),
        km.markovian(hidden(km.DRAP, DMAP.D0, DMAP.D1).marginal()).pmf(X),
    ),
    "MonocyclicPHFromME": lambda f: (
        law(km.ME, call(f, WAVY)).cdf(X),
        km.monocyclic_form(WAVY).cdf(X),
    ),
    "AcyclicPHFromME": lambda f: (
        law(km.PH, call(f, DIPPING)).cdf(X),
        km.monocyclic_form(DIPPING).cdf(X),
    ),
    "AcyclicDPHFromMG": lambda f: (
        law(km.MG, call(f, FALLING)).pmf(X),
        km.monocyclic_form(FALLING).pmf(X),
    ),
    "MEOrder": lambda f: (call(f, DOUBLE), km.minimal(DOUBLE).order),
    "MEOrderFromMoments": lambda f: (
        call(f, moments(WAVY)),
        km.match_moments(moments(WAVY), form="me").order,
    ),
    "MinimalRepFromME": lambda f: (law(km.ME, call(f, DOUBLE)).cdf(X), km.minimal(DOUBLE).cdf(X)),
    "MinimalRepFromRAP": lambda f: (
        len(call(f, MAP.thin([1, 1]))[0]),
        km.minimal(MAP.thin([1, 1])).order,
    ),
    "MinimalRepFromMRAP": lambda f: (
        by_class(marked(call(f, MARKED))),
        by_class(km.minimal(MARKED)),
    ),
    "CheckMEPositiveDensity": lambda f: (call(f, WAVY), km.find_negative_density(WAVY) is None),
    "MAPFromRAP CanonicalFromMAP2": lambda f: (
        joint(km.RAP(*call(f, MAP2))),
        joint(km.markovian(hidden(km.RAP, MAP2.D0, MAP2.D1))),
    ),
    "DMAPFromDRAP CanonicalFromDMAP2": lambda f: (
        joint(km.DRAP(*call(f, DMAP2))),
        joint(km.markovian(hidden(km.DRAP, DMAP2.D0, DMAP2.D1))),
    ),
    "MMAPFromMRAP": lambda f: (
        by_class(marked(call(f, MARKED))),
        by_class(km.markovian(hidden(km.MarkedRAP, MAP.D0, *MARKS.values()))),
    ),
    "RAPFromMoments": lambda f: (
        km.RAP(*call(f, moments(MAP2, 3), np.array(joint(MAP2, 2)))).acf(2),
        km.MomentForm(moments(MAP2, 3), [[MAP2.joint_moment()]]).to_process().acf(2),
    ),
    "DRAPFromMoments": lambda f: (
        km.DRAP(*call(f, moments(DMAP2, 3), np.array(joint(DMAP2, 2)))).acf(2),
        km.MomentForm(moments(DMAP2, 3), [[DMAP2.joint_moment()]]).to_discrete().acf(2),
    ),
    "MAP2FromMoments": lambda f: (
        km.RAP(*call(f, moments(MAP2, 3), MAP2.acf(1))).acf(2),
        km.markovian(km.MomentForm.of(MAP2).to_process()).acf(2),
    ),
    "MRAPFromMoments": lambda f: (
        by_class(marked(call(f, moments(MAP), by_class(MARKED)))),
        by_class(
            km.MomentForm(moments(MAP), []).to_marked(
                dict(zip("ab", by_class(MARKED), strict=True))
            )
        ),
    ),
    "MAPFromFewMomentsAndCorrelations": lambda f: (
        km.MAP(*call(f, [1, 4, 30], 0.1)).acf(1),
        km.correlated_map(km.match_moments([1, 4, 30]), 0.1).acf(1),
    ),
    "CTMCSolve CRPSolve": lambda f: (call(f, Q), km.stationary(Q)),
    "DTMCSolve DRPSolve": lambda f: (
        call(f, DMAP.D0 + DMAP.D1),
        km.stationary(DMAP.D0 + DMAP.D1, discrete=True),
    ),
    "CheckMoments": lambda f: (
        call(f, [1, 3, 8]),
        km.convert_moments([1, 3, 8], "raw", "hankel").min() >= 0,
    ),
    "JFactorialMomsFromJMoms": lambda f: (
        call(f, Q + 9),
        km.convert_moments(Q + 9, "raw", "factorial"),
    ),
    "JMomsFromJFactorialMoms": lambda f: (call(f, Q + 9), km.convert_moments(Q + 9, "factorial")),
    "QBDSolve": lambda f: (
        call(f, *LEVELS, LEVELS[0] + LEVELS[1])[0],
        km.QBD(*LEVELS, discrete=True).level(0),
    ),
    "QBDStationaryDistr": lambda f: (
        np.ravel(port(f)(*call("QBDSolve", *LEVELS, LEVELS[0] + LEVELS[1]), 2))[-3:],
        km.QBD(*LEVELS, discrete=True).level(2),
    ),
    "QBDFundamentalMatrices": lambda f: (call(f, *LEVELS, "G"), km.QBD(*LEVELS, discrete=True).G),
    "MG1FundamentalMatrix": lambda f: (call(f, BLOCKS), km.MG1(BLOCKS, discrete=True).G),
    "GM1FundamentalMatrix": lambda f: (
        call(f, BLOCKS[::-1]),
        km.GM1(BLOCKS[::-1], discrete=True).R,
    ),
    "MG1StationaryDistr": lambda f: (
        np.ravel(call(f, BLOCKS))[3:6],
        km.MG1(BLOCKS, boundary=BLOCKS).level(1),
    ),
    "GM1StationaryDistr": lambda f: (
        np.ravel(call(f, FALLS, call("GM1FundamentalMatrix", BLOCKS[::-1]), 2))[3:6],
        km.GM1(BLOCKS[::-1], discrete=True).level(1),
    ),
    "GeneralFluidSolve": lambda f: (
        fluid_cdf(3 * Q.T @ np.diag(km.stationary(Q)) / km.stationary(Q)[:, None]),
        km.FluidQueue(
            Q, DRIFTS, at_zero=3 * Q.T @ np.diag(km.stationary(Q)) / km.stationary(Q)[:, None]
        ).distribution.cdf(X),
    ),
    "FluidStationaryDistr": lambda f: (fluid_cdf(), km.FluidQueue(Q, DRIFTS).distribution.cdf(X)),
    "MAPMAP1": lambda f: (
        call(f, MAP2, MAP2.scaled(0.5), "stMoms", 2),
        km.queue(MAP2, MAP2.scaled(0.5)).sojourn.moment([1, 2]),
    ),
    "LikelihoodFromTrace": lambda f: (call(f, TRACE, MAP), MAP.loglik(TRACE) / len(TRACE)),
}
KINDS = {"Norm": "normalized", "Reduced": "reduced", "Factorial": "factorial", "Hankel": "hankel"}
for short, kind in KINDS.items():
    CASES[f"{short}MomsFromMoms"] = lambda f, k=kind: (
        call(f, list(moments(WAVY))),
        km.convert_moments(moments(WAVY), "raw", k),
    )
    CASES[f"MomsFrom{short}Moms"] = lambda f, k=kind: (
        call(f, [1.5, 2, 3, 5]),
        km.convert_moments([1.5, 2, 3, 5], k),
    )
BY_NAME = {name: case for names, case in CASES.items() for name in names.split()}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", BY_NAME)
def test_a_call_gives_what_butools_gives(name):
    theirs, ours = BY_NAME[name](name)
    assert np.ravel(ours).astype(float) == pytest.approx(
        np.ravel(theirs).astype(float), rel=1e-6, abs=1e-9
    )


def test_the_manual_names_every_function_of_butools():
    patterns = re.findall(r"`([A-Z][\w*]+)`", PAGE.read_text())
    for package in PACKAGES:
        module = importlib.import_module(f"line_solver.lib.thirdparty.butools.{package}")
        for name, thing in vars(module).items():
            if name[0].isupper() and "butools" in getattr(thing, "__module__", ""):
                assert any(re.fullmatch(own.replace("*", ".*"), name) for own in patterns), name
