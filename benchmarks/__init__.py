"""Benchmarks: each runs its peers in the same run, and can write its table into docs/benchmarks.md."""
