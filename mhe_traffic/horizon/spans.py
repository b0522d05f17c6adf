"""Split the readings whose spans overlap so that the window cannot start between them.

A mean y over s steps becomes two means, over its a earlier and its b later steps. Each keeps the residual
that y has at the present estimate, and gets its share of the weight, a / s or b / s. So the objective's
gradient, and with it the estimate, stays as it is. Only the covariance between the two parts is lost.
"""

import numpy as np

from mhe_traffic.core.angles import unwrapped
from mhe_traffic.core.model import Model
from mhe_traffic.horizon.state import WindowState, first_stage_of, leaves_with


def split_readings(state: WindowState, cut: int, model: Model) -> WindowState:
    """Return a copy of the window in which no reading lies on both sides of the start of stage `cut`."""
    outputs = model.output(state.values[:, : model.n_states], state.inputs)
    divided = (first_stage_of(state.readings) < cut) & ~leaves_with(state.readings, cut)
    copies = np.arange(len(divided)).repeat(1 + divided)
    measurements = state.measurements.select(copies)
    readings = measurements.readings
    for index in np.flatnonzero(np.diff(copies) == 0):
        earlier, later = readings[index : index + 2]
        span = earlier["span"]
        end = earlier["stage"] - earlier["delay"] + 1
        predicted = outputs[end - span : end, earlier["output"]]
        predicted = unwrapped(predicted, earlier["value"], model.is_angle[earlier["output"]])
        earlier["delay"] += end - cut
        for part, own in zip((earlier, later), np.split(predicted, [span - (end - cut)]), strict=True):
            share = len(own) / span
            part["span"] = len(own)
            part["value"] += own.mean() - predicted.mean()
            part["variance"] = part["total_variance"] = part["total_variance"] / share
            part["share"] = 0
            part["huber"] *= np.sqrt(share)
    return state.part(slice(None), measurements, state.first_step).starting_at(
        state.first_step, state.is_converged
    )
