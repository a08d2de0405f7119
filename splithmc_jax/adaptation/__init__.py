"""Warm-up: its stages, the splits that go through them, and the driver that runs those."""
