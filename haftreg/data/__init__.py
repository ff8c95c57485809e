"""The first step of a column: read it from the user's data, and check it."""
