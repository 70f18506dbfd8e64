"""Relaxations of an instance, and the arithmetic that turns their prices into proofs. See docs/bounds.md."""
