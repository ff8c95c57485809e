"""Cox's proportional hazards model, from our formulas."""
