"""The models that HAFT is compared with: lifelines' Cox and AFT fits, and quantile regression."""
