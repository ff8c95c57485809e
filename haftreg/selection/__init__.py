"""Stepwise selection: which terms may move, the search among them, and each candidate's fit."""
