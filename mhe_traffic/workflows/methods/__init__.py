"""Methods are chosen by name. Each family of estimators has a module here, with its own table."""

from mhe_traffic.core.errors import InputError
from mhe_traffic.traffic.display import caution
from mhe_traffic.traffic.time_steps import LONGEST_SPAN
from mhe_traffic.workflows.methods import horizon, hybrid, incidents, kalman
from mhe_traffic.workflows.methods.baselines import AdaptiveSmoothing, Interpolation, LinkBaseline
from mhe_traffic.workflows.methods.method import MODELS, Method, named
from mhe_traffic.workflows.settings import Settings, Setup

METHODS: dict[str, Method] = {**horizon.METHODS, **kalman.METHODS, **hybrid.METHODS, **incidents.METHODS}
BASELINES: dict[str, type[LinkBaseline]] = {"interpolate": Interpolation, "asm": AdaptiveSmoothing}

__all__ = ["BASELINES", "METHODS", "MODELS", "check_method", "method_notes", "named"]

# Every estimator uses these settings, and no baseline does.
_OF_ESTIMATORS = ("model", "history")


def check_method(settings: Settings) -> None:
    """Refuse an unknown method or model, or one that cannot do what is asked, before any file is read."""
    named({**METHODS, **BASELINES}, settings.method, "method")
    named(MODELS, settings.model or "arz", "model")
    if settings.method in BASELINES:
        if settings.incidents or settings.incident_log is not None:
            raise InputError(f"{settings.method} does not look for incidents; mhe and the filters do")
    elif (needed := METHODS[settings.method].model) and settings.model not in (None, needed):
        raise InputError(f"the method {settings.method} needs the model {needed!r}")


def method_notes(setup: Setup) -> list[str]:
    """Return a note on each thing that the settings ask for, but that the method does not do."""
    settings = setup.settings
    is_baseline = settings.method in BASELINES
    used = () if is_baseline else (*_OF_ESTIMATORS, *METHODS[settings.method].uses)
    optional = dict.fromkeys(
        [*_OF_ESTIMATORS, *(name for method in METHODS.values() for name in method.uses)]
    )
    notes = [
        f"The method {settings.method} does not use the setting {name}."
        for name in optional
        if name not in used and settings.is_given(name)
    ]
    interval_s = setup.road.reading_interval_s
    counted_s = setup.time_step_s * min(LONGEST_SPAN, settings.horizon or LONGEST_SPAN)
    if counted_s < 0.9 * interval_s and not is_baseline:
        shortened = "A reading of {:duration} counts as the mean of its last {:duration}. {}"
        hint = "Leave out the horizon, the road's time_step_s and rows more often than readings."
        notes.append(caution(shortened, interval_s, counted_s, hint))
    return notes
