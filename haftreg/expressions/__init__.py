"""The second step of a column: evaluate the formula's expressions on it, by R's rules."""
