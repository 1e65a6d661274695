"""The prior, the readings that go in, and the field that comes out."""
