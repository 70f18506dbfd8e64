"""Benchmarks. Each measures Stowplan and its alternatives in one run; `--publish` updates docs/benchmarks.md."""
