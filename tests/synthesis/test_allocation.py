import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

from plants import InputError, Law
from synthesis.allocation import guaranteed_authority, least_propellant
from synthesis.export.c import write_c

A, B, C = 0.15, 0.1135, 0.2
Y, Z = (0, 1, 0), (0, 0, 1)
SIDES = [((A, -B, 0), Y), ((-A, -B, 0), Y)]
SIX = [*SIDES, *(((x, y, -C), Z) for x, y in [(A, 0), (-A, 0), (0, B), (0, -B)])]
EIGHT = [
    *SIDES,
    *(((x, B, 0), (0, -1, 0)) for x in (A, -A)),
    *(((x, y, -C), Z) for x in (A, -A) for y in (B, -B)),
]


def torques(layout):
    return np.array([np.cross(position, direction) for position, direction in layout]).T


def problems():
    random = np.random.default_rng(3)
    yield torques(SIX), np.full(6, 1e-4), np.ones(6)
    yield torques(EIGHT), np.full(8, 1e-4), np.ones(8)
    yield np.array([[2.0, -1.0, 1.0]]), np.ones(3), np.ones(3)
    for rows, count in [(2, 5), (3, 4), (3, 12), (6, 10)]:
        matrix = random.standard_normal((rows, count)) * 10 ** random.uniform(-3, 1, (rows, 1))
        matrix -= matrix.mean(axis=1, keepdims=True)
        yield matrix, random.uniform(1e-4, 3e-4, count), random.uniform(1, 2, count)


@pytest.mark.parametrize(("matrix", "limits", "costs"), list(problems()))
def test_allocation_matches_a_linear_programme(matrix, limits, costs):
    allocation, random = least_propellant(matrix, limits, costs), np.random.default_rng(0)
    sizes = np.abs(matrix * limits).max(axis=1)
    effects = matrix * limits / sizes[:, None]
    demands = random.standard_normal((40, len(matrix))) * 10 ** random.uniform(-2, 1, (40, 1))
    for demand, thrusts in zip(demands, allocation.thrusts(demands * sizes), strict=True):
        longest = np.append(np.zeros(len(limits)), -1)
        reach = linprog(
            longest, A_eq=np.column_stack([effects, -demand]), b_eq=0 * demand, bounds=(0, 1)
        )
        met = reach.x[-1] * demand
        prices = costs * limits / limits.max()
        best = linprog(prices, A_eq=effects, b_eq=met * (1 - 1e-10), bounds=(0, 1))
        assert ((thrusts >= 0) & (thrusts <= limits)).all()
        assert matrix @ thrusts / sizes == pytest.approx(met, abs=1e-7)
        assert prices @ (thrusts / limits) == pytest.approx(best.fun, abs=1e-6)


def test_no_demand_fires_nothing():
    assert not least_propellant(torques(EIGHT), 1e-4).thrusts([0, 0, 0]).any()


def test_guaranteed_torque_of_the_two_layouts():
    six = guaranteed_authority(torques(SIX), 1e-4)
    assert six.size == pytest.approx(B * 1e-4)
    assert np.abs(six.direction) == pytest.approx([1, 0, 0])
    diagonal = 2e-4 * A * B / np.hypot(A, B)
    assert guaranteed_authority(torques(EIGHT), 1e-4).size == pytest.approx(diagonal)
    assert guaranteed_authority(torques(SIX), 1e-4, failed=0).size == 0
    assert guaranteed_authority(torques(EIGHT), 1e-4, failed=0).size == pytest.approx(A * 1e-4)


def test_a_dead_direction_is_named():
    with pytest.raises(InputError, match=r"no torque along \(0, 0, 1\)"):
        least_propellant(torques(SIX[1:]), 1e-4, effect="torque")
    with pytest.raises(InputError, match=r"along \(0, 0, -?1\)"):
        least_propellant(torques(SIX[2:]), 1e-4)
    with pytest.raises(InputError, match="limit of 5,000"):
        least_propellant(np.ones((3, 40)), 1.0)


@pytest.mark.parametrize("precision", ["double", "float"])
def test_allocation_exports_as_c(precision, tmp_path, self_test):
    allocation, names = least_propellant(torques(EIGHT), 1e-4), [f"f{i}" for i in range(8)]
    law = Law.from_equations(
        ["x", "y", "z"],
        names,
        lambda s: dict(zip(names, ca.vertsplit(allocation([s.x, s.y, s.z])[0]), strict=True)),
        sample_time=1.0,
        lookups=allocation.lookups,
    )
    write_c(law, tmp_path, precision=precision)
    replay = self_test(tmp_path)
    assert replay.returncode == 0, replay.stdout[:2000]
