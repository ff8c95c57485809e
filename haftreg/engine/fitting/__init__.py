"""From a likelihood to its highest maximum, with the verdict on it."""
