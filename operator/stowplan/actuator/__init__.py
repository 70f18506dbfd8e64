"""Writes the scheduler's decisions to the API server: bindings, evictions, conditions, statuses and Events."""
