"""Numerical methods that know nothing of survival: Newton steps, roots and quadrature."""
