"""One station's part of a cycle: from a plan to a round."""
