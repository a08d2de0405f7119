"""Warm-up: its stages, the methods that go through them, and the driver."""
