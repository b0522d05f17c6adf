"""Methods by name. Each family of estimators has a module here with its own table."""

from mhe_traffic.analysis.baselines import AdaptiveSmoothing, Interpolation, LinkBaseline
from mhe_traffic.workflows.methods import horizon, hybrid, incidents, kalman
from mhe_traffic.workflows.methods.parts import MODELS, Method, named

METHODS: dict[str, Method] = {**horizon.METHODS, **kalman.METHODS, **hybrid.METHODS, **incidents.METHODS}
BASELINES: dict[str, type[LinkBaseline]] = {"interpolate": Interpolation, "asm": AdaptiveSmoothing}

__all__ = ["BASELINES", "METHODS", "MODELS", "named"]
