"""Competing risks, from one fit for each cause."""
