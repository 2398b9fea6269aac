"""Preconditioned conjugate gradients on the weighted normal equations (Pruessmann et al., MRM 2001)."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from knav.arrays import Array
from knav.encoding.model import Transform

Operator = Callable[[Array], Array]
_CONVERGED = 1e-6
"""The tolerance that single precision allows."""


def conjugate_gradients(
    normal: Operator,
    right: Array,
    precondition: Operator,
    tolerance: float,
    max_steps: int,
    is_enough: Callable[[Array], bool] = lambda _: False,
) -> tuple[Array, int]:
    """Solve `normal(x) = right` with SciPy, for arrays of any shape. Returns x and the number of steps.

    It ends when the residual's norm is under `tolerance` times that of `right`, or when x `is_enough`.
    """

    def on_vectors(operator: Operator) -> LinearOperator:
        shape = right.size, right.size
        return LinearOperator(shape, lambda x: operator(x.reshape(right.shape)).ravel(), dtype=right.dtype)

    def after_step(x: Array) -> None:
        steps.append(x)
        if is_enough(x.reshape(right.shape)):
            raise StopIteration

    steps: list[Array] = []
    try:
        x, _ = cg(
            on_vectors(normal),
            right.ravel(),
            rtol=tolerance,
            maxiter=max_steps,
            M=on_vectors(precondition),
            callback=after_step,
        )
    except StopIteration:
        x = steps[-1]
    return x.reshape(right.shape), len(steps)


class IterativeSolver:
    """Gives (TᴴWT + μ)⁻¹ TᴴW s. W holds the density weights, so TᴴWT is nearly diagonal if nothing aliases.

    The first frame sets the number of steps, so that all frames of a series are treated alike. If that is
    one, a frame costs one adjoint.
    """

    def __init__(
        self,
        model: Transform,
        weights: Array,
        mu: float,
        precondition: Operator,
        *,
        tolerance: float = 5e-3,
        max_steps: int = 30,
    ) -> None:
        """`tolerance` and `max_steps` apply to the first frame."""
        self._model, self._weights, self._mu = model, weights.astype(np.float32), np.float32(mu)
        self._precondition, self._tolerance, self._max_steps = precondition, tolerance, max_steps
        self.steps = 0
        """The number of steps that each frame gets, or 0 while the first has not set it."""
        self._step_length = 1.0

    def image(self, samples: Array) -> Array:
        """Solve for one frame's samples, (channels, samples), which should be scaled to about 1."""
        right = self._model.adjoint(samples * self._weights)
        if self.steps == 1:
            return self._step_length * self._precondition(right)
        limits = (_CONVERGED, self.steps) if self.steps else (self._tolerance, self._max_steps)
        image, steps = conjugate_gradients(self._normal, right, self._precondition, *limits)
        self.steps = self.steps or steps
        if self.steps == 1:
            self._step_length = float(np.linalg.norm(image) / np.linalg.norm(self._precondition(right)))
        return image

    def images(self, frames: Sequence[Array]) -> list[Array]:
        """Solve for each frame in turn."""
        return [self.image(samples) for samples in frames]

    def _normal(self, image: Array) -> Array:
        return np.asarray(self._model.adjoint(self._model.forward(image) * self._weights) + self._mu * image)
