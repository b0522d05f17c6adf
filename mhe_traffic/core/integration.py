"""Turns differential equations, with or without algebraic ones, into a model's step."""

from typing import Any

import casadi as ca
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import as_finite_vector, as_numbers
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.formulas import Formula, call_with_fewest, call_with_most

_QUIET = {"show_eval_warnings": False}
# Tight, because an estimator compares costs that differ in their late digits.
_SUNDIALS = {"abstol": 1e-12, "reltol": 1e-10, "disable_internal_warnings": True, **_QUIET}
_INTEGRATORS = ("rk4", "cvodes", "idas", "collocation")


class Equations:
    """dx/dt = derivative(x, z, u, w) and 0 = algebraic(x, z, u). Without z, the formulas do not take it."""

    def __init__(
        self,
        derivative: Formula,
        algebraic: Formula | None,
        guess: ArrayLike | None,
        symbols: tuple[Any, ...],
    ) -> None:
        if (algebraic is None) != (guess is None):
            raise InputError("a DAE needs both `algebraic` and `algebraic_guess`, with one value per unknown")
        numbers = as_numbers([] if guess is None else guess, "algebraic_guess")
        self._guess = as_finite_vector(numbers, numbers.size, "algebraic_guess")
        x, u, w = self._symbols = symbols
        z = self._z = type(x).sym("z", numbers.size)
        self._named = {"x": x, "z": z, "u": u} if numbers.size else {"x": x, "u": u}
        self._rate = call_with_most(derivative, "the derivative", **self._named, w=w)
        if self._rate.numel() != x.numel():
            raise InputError(f"the derivative returns {self._rate.numel()} values for {x.numel()} states")
        self._balance = z if algebraic is None else call_with_most(algebraic, "algebraic", **self._named)
        if self._balance.numel() != z.numel():
            raise InputError(f"algebraic returns {self._balance.numel()} values for {z.numel()} unknowns")
        if ca.sprank(ca.jacobian(self._balance, z).sparsity()) < z.numel():
            raise InputError("the algebraic equations do not determine z; reduce the DAE to index 1")

    def step(
        self, time_step: float | Formula, substeps: int, integrator: str | None, options: dict[str, Any]
    ) -> ca.Function:
        """Of (x, u, w). The input and the disturbance are held through the step."""
        if not (callable(time_step) or time_step > 0) or substeps < 1:
            raise InputError("time_step and substeps must be positive")
        integrator = integrator or ("idas" if self._z.numel() else "rk4")
        if integrator not in _INTEGRATORS:
            raise InputError(f"there is no integrator {integrator!r}; choose from {', '.join(_INTEGRATORS)}")
        if self._z.numel() and integrator in ("rk4", "cvodes"):
            raise InputError(f"{integrator} cannot take algebraic equations; use idas or collocation")
        u = self._symbols[1]
        if callable(time_step) and not u.numel():
            raise InputError("a time_step that is a function of u needs inputs, as in inputs=1")
        length = call_with_most(time_step, "time_step", u=u) if callable(time_step) else time_step
        if integrator == "rk4":
            return self._runge_kutta(length / substeps, substeps)
        usual = {"number_of_finite_elements": substeps} if integrator == "collocation" else _SUNDIALS
        return self._implicit(integrator, length, {**usual, **options})

    def output(self, output: Formula | None) -> Formula | None:
        """As a formula of (x, u), with z solved for."""
        if output is None or not self._z.numel():
            return output
        value = call_with_fewest(output, "output", **self._named)
        given = ca.Function("output", list(self._named.values()), [value])
        x, u, _ = self._matrix_symbols()
        z = self._solved(x, u) if ca.depends_on(value, self._z) else self._guess
        return ca.Function("output", [x, u], [given(x, z, u)])

    def _runge_kutta(self, h: Any, substeps: int) -> ca.Function:
        x, u, w = self._symbols
        rate, following = ca.Function("rate", [x, u, w], [self._rate]), x
        for _ in range(substeps):
            k1 = rate(following, u, w)
            k2 = rate(following + h / 2 * k1, u, w)
            k3 = rate(following + h / 2 * k2, u, w)
            k4 = rate(following + h * k3, u, w)
            following = following + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return ca.Function("step", [x, u, w], [following])

    def _implicit(self, integrator: str, length: Any, options: dict[str, Any]) -> ca.Function:
        """Time is counted in steps, so that a step's length can be an input."""
        x, u, w = self._symbols
        system = {
            "x": x,
            "z": self._z,
            "p": ca.vertcat(u, w),
            "ode": length * self._rate,
            "alg": self._balance,
        }
        flow = ca.integrator("flow", integrator, system, 0, 1, options)
        x, u, w = self._matrix_symbols()
        start = self._solved(x, u) if self._z.numel() else self._guess
        return ca.Function("step", [x, u, w], [flow(x0=x, z0=start, p=ca.vertcat(u, w))["xf"]])

    def _solved(self, x: Any, u: Any) -> Any:
        balance = ca.Function("balance", [self._z, *self._symbols[:2]], [self._balance])
        return ca.rootfinder("unknowns", "newton", balance, _QUIET)(self._guess, x, u)

    def _matrix_symbols(self) -> list[Any]:
        return [ca.MX.sym(name, symbol.numel()) for name, symbol in zip("xuw", self._symbols, strict=True)]
