import numpy as np
import pytest
from slopes import difference, keeping_margins

import kronmap as km
from kronmap.fitting.traces.tilting import calibration
from kronmap.fitting.traces.tilting.bucket_targets import Buckets, RoughFluid
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.fitting.traces.tilting.moment_targets import Memory, RowCorrelation
from kronmap.linalg.equations.margins import Joint
from kronmap.traces.statistics.envelope import Load

SHARES = np.array([0.5, 0.3, 0.2])


@pytest.fixture
def draft(rng):
    columns = [km.Branches([0, 0.3, 3], [np.inf, 2, 1]), km.Branches([0, 1, 4], [np.inf, 2, 2])]
    mixes = [Joint(rng.random((3, 3)) ** 3, SHARES, np.array([0.1, 0.6, 0.3])) for _ in columns]
    return Draft(columns, Joint(np.eye(3) + 0.2 * rng.random((3, 3)), SHARES, SHARES), mixes)


def moment_aims(rng):
    wanted, weights = rng.random((2, 2, 2))
    return [
        RowCorrelation(wanted, weights),
        Memory(0.0, wanted, weights),
        Memory(0.9, wanted, weights),
    ]


def check_aim(aim, flows, means, rng, rel=1e-5):
    linear = aim(flows, means)
    change = keeping_margins(flows, rng)
    shift = rng.standard_normal(means.shape)
    wanted = difference(lambda t: aim(flows + t * change, means + t * shift).residuals, 0, 1, 1e-5)
    assert np.abs(wanted).max() > 1e-3
    assert linear.forward(change, shift) == pytest.approx(wanted, rel=rel, abs=1e-8)
    pull = rng.standard_normal(len(wanted))
    by_flows, by_means = linear.adjoint(pull)
    adjoint = np.vdot(by_flows, change) + np.vdot(by_means, shift)
    assert adjoint == pytest.approx(pull @ linear.forward(change, shift))


def test_the_derivatives_of_the_correlations(draft, rng):
    for aim in moment_aims(rng):
        check_aim(aim, draft.flows.matrix, rng.standard_normal((3, 2)), rng)


def test_the_linearised_tilt(draft, rng):
    aims = moment_aims(rng)
    point = calibration.TiltPoint(draft, draft, aims, mixes=True)
    tilts = [joint.free(rng.standard_normal((3, 3))) for joint in point.joints]

    def residuals(t):
        flows, *mixes = (j.tilted(t * tilt) for j, tilt in zip(point.joints, tilts, strict=True))
        return calibration.TiltPoint(
            Draft(draft.columns, flows, mixes), draft, aims, True
        ).residuals

    assert point.forward(tilts) == pytest.approx(difference(residuals, 0, 1), rel=1e-5, abs=1e-8)
    pull = rng.standard_normal(len(point.residuals))
    pairs = zip(point.joints, point.adjoint(pull), tilts, strict=True)
    adjoint = sum((joint.matrix * back * tilt).sum() for joint, back, tilt in pairs)
    assert adjoint == pytest.approx(pull @ point.forward(tilts))


def test_the_derivatives_of_the_buckets(draft, rng):
    fluid = RoughFluid(draft, Load(0, np.array([[0.0, 1.0]]), ["work"]))
    aim = Buckets(fluid, *np.ones((3, 1, 5, 2)))
    # The search for a quantile stops within 2 %, and its slope is taken there.
    check_aim(aim, draft.flows.matrix, np.zeros((3, 2)), rng, rel=0.08)
