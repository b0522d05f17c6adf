"""What every estimator does."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from numpy.typing import ArrayLike, NDArray

from mhe_traffic.core.errors import InputError
from mhe_traffic.core.estimate import Estimate
from mhe_traffic.core.observation import Observation

Reading = ArrayLike | Observation | None
Step = tuple[Reading, ArrayLike | None]
Snapshot = dict[str, NDArray[Any]]


class Estimator(ABC):
    """Follows a model's state through time. Its prior describes step 0."""

    @abstractmethod
    def step(self, y: Reading = None, u: ArrayLike | None = None) -> Estimate:
        """Advance by one step under the input `u`, then take in the readings `y` of the new step.

        `y` has one value per output, with NaN for "not measured"; or it is an `Observation`, or None.
        A step that raises leaves the estimator as it was.
        """

    def smooth(self, steps: Iterable[Step], lag: int | None = None) -> Iterator[Estimate]:
        """Run through `(y, u)` pairs, and estimate each step from later readings too.

        The trajectories of the estimates, put end to end, are the steps. With a `lag`, each rests on the
        readings of at least that many later steps, and memory does not grow with the record.
        """
        raise InputError(f"{type(self).__name__} cannot smooth; the default method, mhe, can")

    def snapshot(self) -> Snapshot:
        """Copies of all that the estimator remembers, as plain arrays."""
        raise InputError(f"{type(self).__name__} cannot save its state; the default method, mhe, can")

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Go on from a snapshot of an estimator with the same model and settings, bit for bit."""
        raise InputError(f"{type(self).__name__} cannot restore its state; the default method, mhe, can")
