"""Maximum likelihood on arrays alone: no formulas, frames or names."""
