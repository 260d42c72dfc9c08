"""Export a scheduled gain table, and the C that flies it."""

import numpy as np

from plants import EARTH, Axis, clohessy_wiltshire
from synthesis import read_table, schedule_lqr, state_feedback_law, write_c, write_table


def state_weight(point):
    n = EARTH.mean_motion(point["radius"])
    return [1, 1, n**-2, n**-2]


def input_weight(point):
    return 10 / EARTH.mean_motion(point["radius"]) ** 4


radius = Axis("radius", np.geomspace(7000e3, 42164e3, 17), "m")
design = schedule_lqr(clohessy_wiltshire(), [radius], state_weight, input_weight, sample_time=60.0)
table = design.table.rounded("float")

write_table(table, "gains.mat")
write_c(state_feedback_law(table), "flight", prefix="keep", precision="float")

assert read_table("gains.mat") == table
print(f"Wrote gains.mat, with K of shape {table['K'].shape}, and flight/keep.c")
