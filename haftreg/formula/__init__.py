"""From formula text to terms. Nothing here sees data."""
