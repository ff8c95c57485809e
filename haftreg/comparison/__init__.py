"""Several fits side by side, ours and lifelines'."""
