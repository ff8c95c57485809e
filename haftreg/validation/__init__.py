"""Score a model's predictions on rows that it has not seen."""
