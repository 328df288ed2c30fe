"""The axis of a chimney, tower or mast."""
