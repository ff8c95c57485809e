"""A fitted model: its options, how it is fitted, and the verdict on it."""
