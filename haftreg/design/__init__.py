"""From terms and a frame to the rows of a fit, its response and each part's matrix."""
