"""How well a model fits: residuals, influence, concordance and the paper's goodness of fit."""
