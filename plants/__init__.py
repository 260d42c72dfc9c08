"""Physics, and the simulator. Everything is in SI units."""

from plants.bodies import EARTH, MOON, SUN, Body, named_body
from plants.double_integrator import double_integrator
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
from plants.orbit import clohessy_wiltshire, two_body
from plants.plant import Plant
from plants.propulsion.staged import StagedPropulsion
from plants.signals import Signal
from plants.simulation.flight import Flight
from plants.simulation.simulator import Simulator, simulate

__all__ = [
    "EARTH",
    "MOON",
    "SUN",
    "Axis",
    "Body",
    "Event",
    "Flight",
    "GriddedSystem",
    "InputError",
    "InputNorm",
    "InputRange",
    "Law",
    "LinearSystem",
    "Lookup",
    "NoSolutionError",
    "Plant",
    "Signal",
    "Simulator",
    "StagedPropulsion",
    "clohessy_wiltshire",
    "discretise",
    "double_integrator",
    "from_control",
    "linear_plant",
    "linear_system",
    "linearise",
    "linearise_on_grid",
    "named_body",
    "simulate",
    "to_control",
    "two_body",
]
