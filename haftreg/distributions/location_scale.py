"""The model's own distribution: Y = mu + sigma eps, with eta = log sigma^2."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.distributions.flexible import PREDICTORS
from haftreg.distributions.laws import Law
from haftreg.distributions.lifetime import Lifetime, Value, choose, known

_SHAPE_STEP = 1e-4


class _KernelValues(NamedTuple):
    """A log probability h at r, with u = -h', v = -h'', and their slopes in the shape."""

    h: Array
    u: Array
    v: Array
    h_slope: Array | None = None
    u_slope: Array | None = None
    h_curvature: Array | None = None


@dataclass(frozen=True)
class LocationScale(Lifetime):
    """Subjects with a location, a scale and perhaps a shape."""

    error_family: Family
    mu: Array
    sigma: Array
    shape: Any = None
    """None, one predictor for all, an array like `mu`, or a flexible law's block."""
    with_gradient: bool = True

    @property
    def family(self) -> Family:
        return self.error_family

    @cached_property
    def law(self) -> Law:
        return self.family.law(self.shape)

    def standardized(self, y: Array) -> Array:
        return (y - self.mu) / self.sigma

    def log_density(self, y: Array) -> Value:
        r = self.standardized(y)
        kernel = self._kernel("density", r)
        value = kernel.h - np.log(self.sigma)
        if not self.with_gradient:
            return known(value)
        return self._value(value, kernel.u / self.sigma, (kernel.u * r - 1) / 2, kernel.h_slope)

    def log_survival(self, y: Array) -> Value:
        r = self.standardized(y)
        origin = np.isneginf(r)
        if origin.any():
            return choose(origin, known(0.0), self._log_survival(np.where(origin, 0.0, r)))
        return self._log_survival(r)

    def _log_survival(self, r: Array) -> Value:
        kernel = self._kernel("survival", r)
        if not self.with_gradient:
            return known(kernel.h)
        return self._value(kernel.h, kernel.u / self.sigma, kernel.u * r / 2, kernel.h_slope)

    def hazard(self, y: Array) -> Value:
        r = self.standardized(y)
        kernel = self._kernel("survival", r)
        value = kernel.u / self.sigma
        if not self.with_gradient:
            return known(value)
        d_mu = -kernel.v / self.sigma**2
        d_eta = -(kernel.v * r + kernel.u) / (2 * self.sigma)
        d_shape = None if kernel.u_slope is None else kernel.u_slope / self.sigma
        return self._value(value, d_mu, d_eta, d_shape)

    def quantile(self, log_survival: Array) -> Value:
        r = self.law.inverse_survival(log_survival)
        y = self.mu + self.sigma * r
        if not self.with_gradient:
            return known(y)
        d_shape = None
        if self.shape is not None:
            # Along h(r, s) = constant, dr / ds = (dh / ds) / u.
            kernel = self._kernel("survival", r)
            d_shape = self.sigma * np.where(kernel.h_slope == 0, 0.0, kernel.h_slope / kernel.u)
        return self._value(y, np.ones(y.shape), self.sigma * r / 2, d_shape)

    def hazard_at_origin(self) -> Value:
        # Near zero the hazard goes as a power of time, which is constant in the exponential.
        power = self.law.left_rate / self.sigma - 1
        level = np.exp(-self.mu)
        limit = np.where(power == 0, level, np.where(power > 0, 0 * level, np.inf * level))
        return self._value(limit, -limit, 0 * limit, None)

    @property
    def right_rate(self) -> Array:
        return self.law.right_rate / self.sigma

    @property
    def has_finite_mean(self) -> bool:
        return self.law.mean is None or bool(np.isfinite(self.law.mean).any())

    def whole_mean(self) -> Value | None:
        if self.law.log_mgf is None:
            return None
        if self.family.log:
            log_mgf, slope = self.law.log_mgf(self.sigma)
            value = np.exp(self.mu + log_mgf)
            d_mu, d_eta = value, value * slope * self.sigma / 2
        else:
            excess = self.sigma * self.law.mean
            value, d_mu, d_eta = self.mu + excess, np.ones(self.mu.shape), excess / 2
        if not self.with_gradient:
            return known(value)
        d_shape = None
        if self.family.shape is not None:
            up, down = (
                replace(self, shape=self.shape + step, with_gradient=False).whole_mean()
                for step in (_SHAPE_STEP, -_SHAPE_STEP)
            )
            assert up is not None and down is not None
            d_shape = (up.value - down.value) / (2 * _SHAPE_STEP)
        return self._value(value, d_mu, d_eta, d_shape)

    def _kernel(self, name: str, r: Array) -> _KernelValues:
        if self.with_gradient and self.family.flexible is not None:
            return _KernelValues(*self.family.flexible.at(self.shape).kernel_with_slopes(name, r))
        if self.with_gradient and self.family.shape is not None:
            return _KernelValues(*self.family.shape.with_slopes(name, self.shape, r))
        return _KernelValues(*getattr(self.law, name)(r))

    def _value(self, value: Array, d_mu: Array, d_eta: Array, d_shape: Array | None) -> Value:
        gradient = {"location": d_mu, "scale": d_eta}
        if d_shape is not None and self.family.flexible is not None:
            gradient.update(zip(PREDICTORS, d_shape, strict=True))
        elif d_shape is not None:
            gradient["shape"] = d_shape
        return Value(value, gradient)


@dataclass(frozen=True)
class GroupMember(Lifetime):
    """Subjects who follow `within` once their group's intercept is taken away.

    A normal intercept changes neither the rate of a tail nor whether there is a mean.
    """

    within: LocationScale

    @property
    def family(self) -> Family:
        return self.within.family

    @property
    def right_rate(self) -> Array:
        return self.within.right_rate

    @property
    def has_finite_mean(self) -> bool:
        return self.within.has_finite_mean
