"""Inference beyond the information: profile likelihoods and the restricted likelihood."""
