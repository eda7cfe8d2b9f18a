"""Starts that go by local features: the mixtures `rows` and `clusters`, and `jumps`."""
