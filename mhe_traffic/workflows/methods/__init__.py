"""Methods by name. Each family of estimators has a module here with its own table."""

from mhe_traffic.workflows.methods import horizon, hybrid, incidents, kalman
from mhe_traffic.workflows.methods.baselines import AdaptiveSmoothing, Interpolation, LinkBaseline
from mhe_traffic.workflows.methods.parts import MODELS, Method, named
from mhe_traffic.workflows.settings import Settings

METHODS: dict[str, Method] = {**horizon.METHODS, **kalman.METHODS, **hybrid.METHODS, **incidents.METHODS}
BASELINES: dict[str, type[LinkBaseline]] = {"interpolate": Interpolation, "asm": AdaptiveSmoothing}

__all__ = ["BASELINES", "METHODS", "MODELS", "check_names", "named"]


def check_names(settings: Settings) -> None:
    """Refuse an unknown method or model before any file is read."""
    named({**METHODS, **BASELINES}, settings.method, "method")
    named(MODELS, settings.model or "arz", "model")
