"""Turn differential equations, with or without algebraic ones, into a model's step."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from mhe_traffic.core.arrays import as_finite_vector, as_numbers
from mhe_traffic.core.dormand_prince import TOLERANCE, DormandPrince
from mhe_traffic.core.errors import InputError
from mhe_traffic.core.evaluation import BatchFunction
from mhe_traffic.core.formulas import Formula, call_with_fewest, call_with_most, function_of
from mhe_traffic.core.model_function import ModelFunction, Traced

_QUIET = {"show_eval_warnings": False}
# Tight, because an estimator compares costs that differ in their late digits.
_SUNDIALS = {"abstol": 1e-12, "reltol": 1e-10, "disable_internal_warnings": True, **_QUIET}
_INTEGRATORS = ("rk45", "rk4", "cvodes", "idas", "collocation")


class Equations:
    """The equations are dx/dt = derivative(x, z, u, w) and 0 = algebraic(x, z, u). There may be no z.

    Attributes:
        length: of a step, from u, if it is uneven.
    """

    def __init__(
        self,
        derivative: Formula,
        algebraic: Formula | None,
        guess: ArrayLike | None,
        symbols: tuple[Any, ...],
        time_step: float | Formula,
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
        self._length = _length_of(time_step, u)
        self.length = ca.Function("length", [u], [self._length]) if callable(time_step) else None
        self._formulas = derivative, algebraic, time_step
        self._z_size = np.where(self._guess == 0, 1.0, np.abs(self._guess))

    def step(
        self, substeps: int, integrator: str | None, options: dict[str, Any], scale: Any
    ) -> ModelFunction:
        """Return the step as a function of (x, u, w), in which the input and the disturbance are held."""
        if substeps < 1:
            raise InputError("time_step and substeps must be positive")
        integrator = integrator or ("idas" if self._z.numel() else "rk45")
        if integrator not in _INTEGRATORS:
            raise InputError(f"there is no integrator {integrator!r}; choose from {', '.join(_INTEGRATORS)}")
        if self._z.numel() and integrator in ("rk45", "rk4", "cvodes"):
            raise InputError(f"{integrator} cannot take algebraic equations; use idas or collocation")
        x, u, w = self._symbols
        if w.numel() and not ca.depends_on(self._rate, w):
            raise InputError("the model has disturbances, so its derivative must take (x, u, w) and use w")
        if integrator == "rk45":
            rate = function_of("derivative", [x, u, w], self._length * self._rate, self._formulas)
            return self._accurate(rate, substeps, options, scale)
        if integrator == "rk4":
            return self._traced([x, u, w], self._runge_kutta(substeps))
        usual = {"number_of_finite_elements": substeps} if integrator == "collocation" else _SUNDIALS
        return self._implicit(integrator, {**usual, **options}, scale)

    def output(self, output: Formula | None) -> Formula | None:
        """Return the output as a formula of (x, u), with z solved for."""
        if output is None or not self._z.numel():
            return output
        value = call_with_fewest(output, "output", **self._named)
        given = ca.Function("output", list(self._named.values()), [value])
        x, u, _ = self._matrix_symbols()
        z = self._solved(x, u) if ca.depends_on(value, self._z) else self._guess
        return function_of("output", [x, u], given(x, z, u), (output, self._formulas))

    def _traced(self, symbols: list[Any], following: Any) -> Traced:
        return Traced(function_of("step", symbols, following, self._formulas))

    def _accurate(
        self, rate: ca.Function, substeps: int, options: dict[str, Any], scale: Any
    ) -> ModelFunction:
        """Integrate `rate`, which counts time in steps: exactly if it is A x + g(u, w), or adaptively."""
        tolerance = options.get("reltol", TOLERANCE)
        if options.keys() - {"reltol"} or not 0 < tolerance < 1:
            raise InputError('the only option of rk45 is "reltol", which lies between 0 and 1')
        x, u, w = self._symbols
        jacobian = ca.Function("jacobian", [x, u, w], [ca.jacobian(self._length * self._rate, x)])
        is_varying = any(jacobian.jac_sparsity(0, argument).nnz() for argument in range(3))
        if is_varying or BatchFunction(rate).may_jump:
            return DormandPrince(
                rate, substeps, tolerance, self._implicit("cvodes", _SUNDIALS, scale).function
            )
        # One exponential gives both e^A and its integral over the step (Van Loan 1978).
        size = x.numel()
        block = np.eye(2 * size, k=size)
        block[:size, :size] = jacobian(0, 0, 0).full()
        free, forced = (ca.sparsify(ca.DM(part)) for part in np.hsplit(scipy.linalg.expm(block)[:size], 2))
        return self._traced([x, u, w], free @ x + forced @ rate(np.zeros(size), u, w))

    def _runge_kutta(self, substeps: int) -> Any:
        """Return the next state by equal substeps of the classical method of order 4."""
        x, u, w = self._symbols
        h = self._length / substeps
        rate = ca.Function("rate", [x, u, w], [self._rate])
        following = x
        for _ in range(substeps):
            k1 = rate(following, u, w)
            k2 = rate(following + h / 2 * k1, u, w)
            k3 = rate(following + h / 2 * k2, u, w)
            k4 = rate(following + h * k3, u, w)
            following = following + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return following

    def _implicit(self, integrator: str, options: dict[str, Any], scale: Any) -> Traced:
        """Integrate with time counted in steps, so that a step's length can be an input.

        Each unknown and each algebraic equation is counted in its own size, so that tolerances have no units.
        """
        (x, u, w) = self._symbols
        z = self._z
        sizes = type(x).sym("sizes", x.numel())
        equation_sizes = type(x).sym("equation_sizes", z.numel())
        both = ca.Function("both", [x, z, u, w], [self._length * self._rate, self._balance])
        equation_size = ca.Function(
            "equation_size", [x, z, u], [ca.densify(ca.fabs(ca.jacobian(self._balance, z)) @ self._z_size)]
        )
        rate, balance = both(sizes * x, self._z_size * z, u, w)
        system = {
            "x": x,
            "z": z,
            "p": ca.vertcat(sizes, equation_sizes, u, w),
            "ode": rate / sizes,
            "alg": balance / equation_sizes,
        }
        flow = ca.integrator("flow", integrator, system, 0, 1, options)

        x, u, w = self._matrix_symbols()
        start = self._solved(x, u) if z.numel() else self._guess
        found = _power_of_two(ca.fmax(ca.fabs(x), ca.fmin(ca.norm_inf(x), 1)))
        sizes = found if scale is None else ca.DM(as_finite_vector(scale, x.numel(), "scale"))
        given = ca.vertcat(sizes, _power_of_two(equation_size(x, start, u)), u, w)
        following = sizes * flow(x0=x / sizes, z0=start / self._z_size, p=given)["xf"]
        return self._traced([x, u, w], following)

    def _solved(self, x: Any, u: Any) -> Any:
        """Solve for z by Newton's method.

        It stops by its step, since a residual has units; one more follows.
        """
        z = self._z
        given = list(self._symbols[:2])
        residual = ca.substitute(self._balance, z, self._z_size * z)
        newton = ca.Function("newton", [z, *given], [residual, ca.jacobian(residual, z)])
        options = {"abstol": 0, "abstolStep": 1e-9, "max_iter": 100, "error_on_fail": True, **_QUIET}
        finder = ca.rootfinder("unknowns", "newton", ca.Function("balance", [z, *given], [residual]), options)
        found = finder(self._guess / self._z_size, x, u)
        residual, jacobian = newton(found, x, u)
        return self._z_size * (found - ca.solve(jacobian, residual, "qr"))

    def _matrix_symbols(self) -> list[Any]:
        return [ca.MX.sym(name, symbol.numel()) for name, symbol in zip("xuw", self._symbols, strict=True)]


def _length_of(time_step: float | Formula, u: Any) -> Any:
    if not callable(time_step):
        if not time_step > 0:
            raise InputError("time_step and substeps must be positive")
        return time_step
    if not u.numel():
        raise InputError("a time_step that is a function of u needs inputs, as in inputs=1")
    length = call_with_most(time_step, "time_step", u=u)
    return ca.if_else(length >= 0, length, ca.log(length))  # NaN, so that compiled steps stop too


def _power_of_two(sizes: Any) -> Any:
    """Return one near each size, or 1 for none. Its derivative is zero, and dividing by it rounds nothing."""
    return 2 ** ca.floor(ca.log(sizes + (sizes == 0)) / np.log(2))
