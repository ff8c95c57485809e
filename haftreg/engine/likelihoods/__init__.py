"""The likelihoods: of independent rows, of covariates that change, and of groups."""
