"""Physics, and the simulator. Everything is in SI units."""

from plants.air_bearing import Platform
from plants.asteroids import asteroid_diameter
from plants.bodies import EARTH, MOON, SUN, Body, named_body
from plants.disturbances import Panel, box_panels
from plants.double_integrator import double_integrator
from plants.environment import SpaceWeather
from plants.equinoctial import Orbit
from plants.errors import InputError, NoSolutionError
from plants.events import Event
from plants.grid import Axis, Lookup
from plants.interop import from_control, to_control
from plants.law import Law
from plants.limits import InputNorm, InputRange
from plants.linear import (
    GriddedSystem,
    LinearSystem,
    discretise,
    linear_plant,
    linear_system,
    linearise,
    linearise_on_grid,
)
from plants.maglev import maglev
from plants.orbit import clohessy_wiltshire, two_body
from plants.plant import Plant
from plants.propulsion.degraded import Degradation, hold_or_eject
from plants.propulsion.electrospray import EmitterPair
from plants.propulsion.layout import Layout, MainThruster
from plants.propulsion.release import ReleaseMechanism, WireMaterial
from plants.propulsion.risk import LifetimeRisk, sample_delta_v, stages_for_success
from plants.propulsion.sizing import StackGeometry, size_stack
from plants.propulsion.stack import stack_delta_v
from plants.propulsion.staged import IEPS_MINIMUM, IEPS_TARGET, StagedPropulsion
from plants.rigid_body import box_inertia, rigid_body
from plants.sensors.motion_capture import MotionCapture
from plants.sensors.rate_gyro import RateGyro
from plants.sensors.star_tracker import StarTracker
from plants.signals import Signal
from plants.simulation.flight import Flight
from plants.simulation.simulator import Simulator, simulate
from plants.spacecraft import Spacecraft

__all__ = [
    "EARTH",
    "IEPS_MINIMUM",
    "IEPS_TARGET",
    "MOON",
    "SUN",
    "Axis",
    "Body",
    "Degradation",
    "EmitterPair",
    "Event",
    "Flight",
    "GriddedSystem",
    "InputError",
    "InputNorm",
    "InputRange",
    "Law",
    "Layout",
    "LifetimeRisk",
    "LinearSystem",
    "Lookup",
    "MainThruster",
    "MotionCapture",
    "NoSolutionError",
    "Orbit",
    "Panel",
    "Plant",
    "Platform",
    "RateGyro",
    "ReleaseMechanism",
    "Signal",
    "Simulator",
    "SpaceWeather",
    "Spacecraft",
    "StackGeometry",
    "StagedPropulsion",
    "StarTracker",
    "WireMaterial",
    "asteroid_diameter",
    "box_inertia",
    "box_panels",
    "clohessy_wiltshire",
    "discretise",
    "double_integrator",
    "from_control",
    "hold_or_eject",
    "linear_plant",
    "linear_system",
    "linearise",
    "linearise_on_grid",
    "maglev",
    "named_body",
    "rigid_body",
    "sample_delta_v",
    "simulate",
    "size_stack",
    "stack_delta_v",
    "stages_for_success",
    "to_control",
    "two_body",
]
