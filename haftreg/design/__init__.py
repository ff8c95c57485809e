"""The last step of a column: choose the rows of the fit, and code each part's matrix."""
