"""Orbital motion: planar two-body in polar coordinates, and Clohessy-Wiltshire."""

from collections.abc import Sequence
from typing import Any

import casadi as ca

from plants.bodies import EARTH, STANDARD_GRAVITY, Body
from plants.double_integrator import translation_states
from plants.errors import InputError
from plants.events import Event
from plants.limits import InputNorm
from plants.plant import Plant
from plants.propulsion.staged import StagedPropulsion
from plants.signals import Symbols
from plants.validate import require_positive

POLAR_STATES = {"r": "m", "theta": "rad", "v_r": "m/s", "v_theta": "m/s"}
POLAR_THRUST = {"thrust_r": "N", "thrust_theta": "N"}


def two_body(
    body: Body = EARTH,
    propulsion: StagedPropulsion | None = None,
    *,
    stages: int | None = None,
    third_bodies: Sequence[Body] = (),
) -> Plant:
    """Planar motion about `body`, with thrust given in the local radial frame.

    The states are r, theta, v_r, v_theta and mass, and with staged propulsion also `stage`,
    the count of stages dropped. The flight ends on impact or when no mass is left.

    The parameters `thrust_error` (a fraction) and `misalignment` (the angle from radial toward
    prograde by which the thrust is turned) are zero by default. Each third body adds its
    position in the orbit's frame as parameters, such as `moon_x`, `moon_y` and `moon_z`; only
    its pull within the plane acts.

    Parameters
    ----------
    stages
        The last of this many stages is kept. By default staging never ends.
    """
    lifetime = propulsion.stage_lifetime if propulsion else None

    def dynamics(s: Symbols) -> dict[str, Any]:
        gain = (1 + s.thrust_error) / s.mass
        cos, sin = ca.cos(s.misalignment), ca.sin(s.misalignment)
        a_r = gain * (cos * s.thrust_r - sin * s.thrust_theta)
        a_theta = gain * (sin * s.thrust_r + cos * s.thrust_theta)
        for other in third_bodies:
            pull_r, pull_theta = _tidal_acceleration(s, other)
            a_r, a_theta = a_r + pull_r, a_theta + pull_theta
        flow = 0.0
        if propulsion and propulsion.specific_impulse:
            thrust = (1 + s.thrust_error) * _length([s.thrust_r, s.thrust_theta])
            flow = thrust / propulsion.exhaust_speed
        return {
            "r": s.v_r,
            "theta": s.v_theta / s.r,
            "v_r": s.v_theta**2 / s.r - body.mu / s.r**2 + a_r,
            "v_theta": -s.v_r * s.v_theta / s.r + a_theta,
            "mass": -flow,
        } | ({"stage": 0} if lifetime else {})

    events = [
        Event("impact", lambda s: body.radius - s.r),
        Event("mass exhausted", lambda s: -s.mass),
    ]
    if propulsion and lifetime:
        events.append(_staging(propulsion.stage_mass, lifetime, stages))
    positions = {name: "m" for other in third_bodies for name in position_names(other)}
    return Plant.from_equations(
        POLAR_STATES | {"mass": "kg"} | ({"stage": ""} if lifetime else {}),
        POLAR_THRUST,
        dynamics,
        parameters={"thrust_error": "", "misalignment": "rad"} | positions,
        defaults={"thrust_error": 0.0, "misalignment": 0.0},
        limits=(InputNorm(tuple(POLAR_THRUST), propulsion.thrust),) if propulsion else (),
        events=tuple(events),
    )


def orbital_energy(s: Any, mu: float) -> Any:
    """Per unit mass, from the symbols or values of `two_body`. Escape is where it reaches zero."""
    return (s["v_r"] ** 2 + s["v_theta"] ** 2) / 2 - mu / s["r"]


def position_names(body: Body) -> list[str]:
    """The parameters of `two_body` that hold a third body's position."""
    return [f"{body.name.lower()}_{axis}" for axis in "xyz"]


def _staging(stage_mass: float, lifetime: float, stages: int | None) -> Event:
    def overdue(s: Symbols) -> Any:
        late = s.t - (s.stage + 1) * lifetime
        return late if stages is None else ca.if_else(s.stage + 1 < stages, late, -lifetime)

    return Event("staging", overdue, lambda s: {"mass": s.mass - stage_mass, "stage": s.stage + 1})


def _tidal_acceleration(s: Symbols, other: Body) -> tuple[Any, Any]:
    """The pull on the spacecraft less the pull on the central body, radial and prograde."""
    x, y, z = (s[name] for name in position_names(other))
    cos, sin = ca.cos(s.theta), ca.sin(s.theta)
    radial, prograde = cos * x + sin * y, cos * y - sin * x
    direct = other.mu / ((radial - s.r) ** 2 + prograde**2 + z**2) ** 1.5
    indirect = other.mu / (x**2 + y**2 + z**2) ** 1.5
    return direct * (radial - s.r) - indirect * radial, (direct - indirect) * prograde


def _length(components: Sequence[Any]) -> Any:
    """A norm whose derivative at zero is zero rather than NaN."""
    square = sum(component**2 for component in components)
    return ca.if_else(square > 0, ca.sqrt(square), 0)


def clohessy_wiltshire(
    radius: float | None = None,
    body: Body = EARTH,
    *,
    dimensions: int = 2,
    mass: float | None = None,
    specific_impulse: float | None = None,
) -> Plant:
    """Motion relative to a circular orbit: x is radial, y along track and z normal.

    The inputs are accelerations ax, ay, az, or with a `mass` forces Fx, Fy, Fz. `radius` and
    `mass` are parameters, so either can be scheduled. With a `specific_impulse` the plant gains
    the state `burnt`, the propellant used so far.
    """
    if dimensions not in (2, 3):
        raise InputError(f"dimensions must be 2 or 3, not {dimensions}")
    if radius is not None:
        body.require_outside(radius=radius)
    require_positive(mass=mass, specific_impulse=specific_impulse)
    if specific_impulse and not mass:
        raise InputError("specific_impulse needs the spacecraft's mass; give both")
    axes = "xyz"[:dimensions]
    inputs = {f"F{i}": "N" for i in axes} if mass else {f"a{i}": "m/s^2" for i in axes}

    def dynamics(s: Symbols) -> dict[str, Any]:
        n = ca.sqrt(body.mu / s.radius**3)
        inertia = (s.mass - (s.burnt if specific_impulse else 0)) if mass else 1
        free = {"x": 3 * n**2 * s.x + 2 * n * s.vy, "y": -2 * n * s.vx}
        if dimensions == 3:
            free["z"] = -(n**2) * s.z
        rates = {i: s[f"v{i}"] for i in axes}
        rates |= {f"v{i}": free[i] + s[u] / inertia for i, u in zip(axes, inputs, strict=True)}
        if specific_impulse:
            rates["burnt"] = _length([s[u] for u in inputs]) / (STANDARD_GRAVITY * specific_impulse)
        return rates

    return Plant.from_equations(
        translation_states(axes) | ({"burnt": "kg"} if specific_impulse else {}),
        inputs,
        dynamics,
        parameters={"radius": "m"} | ({"mass": "kg"} if mass else {}),
        defaults={name: v for name, v in {"radius": radius, "mass": mass}.items() if v},
    )
