"""The laws of the error, the families, and a subject's lifetime distribution."""
