"""Synthesise a controller for your own plant, and fly it."""

import casadi as ca

from plants import InputRange, Plant, simulate
from synthesis import schedule_lqr, state_feedback_law, table_margins

# Pitch under gravity gradient, with assumed values.
INERTIA, GRADIENT, MOST_TORQUE = 0.05, 6e-8, 2e-6
plant = Plant.from_equations(
    states={"pitch": "rad", "rate": "rad/s"},
    inputs={"torque": "N*m"},
    dynamics=lambda s: {
        "pitch": s.rate,
        "rate": (s.torque + GRADIENT * ca.sin(2 * s.pitch)) / INERTIA,
    },
    limits=(InputRange("torque", -MOST_TORQUE, MOST_TORQUE),),
)

# Each weight is one over the square of the largest acceptable value.
table = schedule_lqr(plant, [], [0.1**-2, 0.002**-2], MOST_TORQUE**-2, sample_time=2.0).table
flight = simulate(plant, state_feedback_law(table), start={"pitch": 0.3}, duration=1200)

print("K =", table["K"])
print(f"Disk gain margin: {table_margins(plant, table).disk_gain.value:.1f} dB")
print(f"Final pitch: {flight.final('pitch'):.1e} rad")
