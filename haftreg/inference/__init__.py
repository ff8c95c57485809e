"""Tests and intervals for the parameters of a fitted model."""
