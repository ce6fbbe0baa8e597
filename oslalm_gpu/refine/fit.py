"""Fits a volume and a movement to the data together, by Gauss-Newton steps.

With the residual r, the projector A and the derivatives J by the unknowns θ, a step minimises

    ‖F (r − A Δx − J Δθ)‖² + variance · prior(θ + Δθ)

where F is the level's filter. Finding Δx and Δθ by turns would crawl, since a volume can mimic most of a
slow motion. So Δθ, whose equations are small, is eliminated, and conjugate gradients find Δx.
"""

import numpy as np

from ..core.arrays import Float32, Float64
from .level import Level, MovedRays
from .roughness import Roughness, dot
from .unknowns import Posterior, Unknowns

ITERATIONS = 25  # A short scan's slow motion takes about a hundred in all.
_COHERENT_SAMPLES = 10
"""What the residuals of neighbouring views share is the model's error, and does not average out as noise
does: it counts as so many samples a view. Many more would find motion in a still object, and far fewer
would underestimate a real one."""


class _Elimination:
    """The unknowns' best answer to any residual."""

    def __init__(self, unknowns: Unknowns, values: Float64, derivatives: Float32, variance: float) -> None:
        self._basis, self._derivatives = unknowns.basis, derivatives
        gram = (derivatives @ derivatives.swapaxes(1, 2)).astype(float)
        self.posterior = Posterior(unknowns, values, gram, variance)

    def answer(self, residual: Float32) -> Float64:
        products = (self._derivatives @ residual[..., None])[..., 0]
        return self.posterior.solve(self._basis.T @ products.T.ravel().astype(float))

    def effect(self, step: Float64) -> Float32:
        movement = (self._basis @ step).reshape(-1, len(self._derivatives)).T.astype(np.float32)
        return (movement[:, None] @ self._derivatives)[:, 0]


def error_variance(residual: Float32) -> float:
    """Of a view's residual along any one derivative. The filter leaves about half of its samples."""
    coherent, whole = max(dot(residual[1:], residual[:-1]), 0.0), dot(residual, residual)
    return (coherent / _COHERENT_SAMPLES + 2 * whole / residual.shape[1]) / len(residual) + 1e-20


class Fit:
    def __init__(
        self, level: Level, unknowns: Unknowns, values: Float64, volume: Float32, attenuation: float
    ) -> None:
        self.level, self._unknowns, self.values, self.volume = level, unknowns, values, volume
        self.rays = MovedRays(level, self.movement)
        self._memory = np.zeros_like(volume), np.zeros_like(volume), np.inf
        self._variance = np.inf
        self._step_sizes = level.step_sizes(self.rays)
        self._roughness = Roughness(level.stiffness(self.rays), attenuation)

    @property
    def movement(self) -> Float64:
        return self._unknowns.movement(self.values)[self._unknowns.views]

    def _residual(self) -> Float32:
        return self.level.filtered(self.level.values - self.rays.forward(self.volume))

    def settle(self, iterations: int) -> None:
        """Improve the volume alone."""
        self._descend(self._residual(), None, iterations)

    def misfits(self) -> Float64:
        """The residual's norm, and that of its change between views, which a model's errors hardly have."""
        residual = self._residual()
        return np.sqrt([dot(each, each) for each in (residual, np.diff(residual, axis=0))])

    def step(self) -> None:
        level, unknowns = self.level, self._unknowns
        projected = self.rays.forward(self.volume)
        residual = level.filtered(level.values - projected)
        derivatives = level.derivatives(self.rays, self.volume, projected, unknowns.kinds)
        # A long step leaves an error of its own, which must not tighten the prior and so undo that step.
        self._variance = min(self._variance, error_variance(residual))
        elimination = _Elimination(unknowns, self.values, derivatives, self._variance)
        step = elimination.answer(residual) + elimination.posterior.pull
        self.values = self.values + step
        self._descend(residual - elimination.effect(step), elimination, ITERATIONS)
        del self.rays  # A GPU need not hold two.
        self.rays = MovedRays(level, self.movement)

    def _descend(self, residual: Float32, elimination: _Elimination | None, iterations: int) -> None:
        """Polak and Ribière's conjugate gradients."""
        direction, earlier, before = self._memory
        for _ in range(iterations):
            descent = self.rays.back(self.level.unfiltered(residual)) - self._roughness.gradient(self.volume)
            scaled = self._step_sizes * descent
            if not (size := dot(descent, scaled)) > 0:
                return
            direction *= max(size - dot(descent, earlier), 0.0) / before
            direction += scaled
            earlier, before = scaled, size
            self._memory = direction, earlier, before
            change = left = self.level.filtered(self.rays.forward(direction))
            if elimination:
                left = change - elimination.effect(answer := elimination.answer(change))
            line = dot(residual, change), max(dot(change, left), 0.0)
            length = self._roughness.best_length(self.volume, direction, *line)
            self.volume += length * direction
            residual -= length * left
            if elimination:
                self.values = self.values - length * answer


def matching_shifts(level: Level, volume: Float32, movement: Float64, precision: float) -> Float64:
    """One step of each view's shifts towards a volume that is known. ``precision`` is the prior's, in mm."""
    rays = MovedRays(level, movement)
    projected = rays.forward(volume)
    residual = level.filtered(level.values - projected)
    derivatives = level.derivatives(rays, volume, projected, range(2))
    weight = error_variance(residual) * precision
    normal = derivatives @ derivatives.swapaxes(1, 2) + weight * np.eye(2)
    gradient = derivatives @ residual[..., None] - weight * movement[:, :2, None]
    return movement[:, :2] + np.linalg.solve(normal, gradient)[..., 0]
