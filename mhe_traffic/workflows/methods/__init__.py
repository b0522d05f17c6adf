"""Methods are chosen by name. Each family of estimators has a module here, with its own table."""

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.formulas import takes
from mhe_traffic.traffic.display import caution, note
from mhe_traffic.traffic.time_steps import LONGEST_SPAN, span_of
from mhe_traffic.workflows.methods import horizon, hybrid, incidents, kalman
from mhe_traffic.workflows.methods.baselines import AdaptiveSmoothing, Interpolation, LinkBaseline
from mhe_traffic.workflows.methods.method import MODELS, Method, named, scheme_of
from mhe_traffic.workflows.methods.own import own_method
from mhe_traffic.workflows.settings import Settings, Setup

METHODS: dict[str, Method] = {**horizon.METHODS, **kalman.METHODS, **hybrid.METHODS, **incidents.METHODS}
BASELINES: dict[str, type[LinkBaseline]] = {"interpolate": Interpolation, "asm": AdaptiveSmoothing}

__all__ = ["BASELINES", "METHODS", "MODELS", "check_method", "method_notes", "method_of", "named"]

# Every estimator uses these settings, and no baseline does.
_OF_ESTIMATORS = ("model",)


def method_of(settings: Settings) -> Method:
    """Return the method that the settings name, or the user's own. A baseline is none."""
    if isinstance(settings.method, str):
        return named(METHODS, settings.method, "method")
    if not (callable(settings.method) and takes(settings.method, 3)):
        raise InputError("method must be a name, or a class or function that takes (model, noise, prior)")
    return own_method(settings.method)


def check_method(settings: Settings) -> None:
    """Refuse an unknown method or model, or one that cannot do what is asked, before any file is read."""
    name = settings.method_name
    if isinstance(settings.method, str):
        named({**METHODS, **BASELINES}, settings.method, "method")
    scheme_of(settings)
    if settings.method in BASELINES:
        if settings.incidents or settings.incident_log is not None:
            raise InputError(f"{name} does not look for incidents; mhe and the filters do")
        if settings.issues_forecasts:
            raise InputError(f"{name} does not forecast; mhe and the filters do")
    elif (needed := method_of(settings).model) and settings.model not in (None, needed):
        raise InputError(f"the method {settings.method} needs the model {needed!r}")
    if settings.constraints and "constraints" not in _settings_used(settings):
        raise InputError(f"{name} cannot honour constraints; mhe and mhe-classic can")


def method_notes(setup: Setup) -> list[str]:
    """Return a note on each thing that the settings ask for, but that the method does not do."""
    settings = setup.settings
    used = _settings_used(settings)
    optional = dict.fromkeys(
        [*_OF_ESTIMATORS, *(name for method in METHODS.values() for name in method.uses)]
    )
    notes = [
        f"The method {settings.method_name} does not use the setting {name}."
        for name in optional
        if name not in used and settings.is_given(name)
    ]
    if settings.method in BASELINES and settings.history is not None:
        notes.append(f"The method {settings.method_name} does not use the history to fill in detectors.")
    interval_s = setup.road.reading_interval_s
    span = int(span_of(interval_s, setup.time_step_s))
    if settings.method == "mhe" and (settings.horizon or span) < span:
        notes.append(note("The horizon was lengthened to {} steps, which one reading covers.", span))
    counted_s = span * setup.time_step_s
    if span == LONGEST_SPAN and counted_s < 0.9 * interval_s and settings.method not in BASELINES:
        shortened = "A reading of {:duration} counts as the mean of its last {:duration}. {}"
        hint = "Leave out the road's time_step_s and rows more often than readings."
        notes.append(caution(shortened, interval_s, counted_s, hint))
    return notes


def _settings_used(settings: Settings) -> tuple[str, ...]:
    return () if settings.method in BASELINES else (*_OF_ESTIMATORS, *method_of(settings).uses)
