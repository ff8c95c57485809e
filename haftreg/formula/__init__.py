"""From formula text and a frame to the response, W and Z."""
