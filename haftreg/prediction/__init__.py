"""Predictions of a fitted model, with delta-method standard errors."""
