"""Several fits of one model, and a rule to combine them: the bootstrap, and imputations."""
