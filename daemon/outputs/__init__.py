"""Delivery: each output has a queue in the store, and a sender of its own."""
