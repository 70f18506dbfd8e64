"""Carries out the steps of a plan on a live cluster: one module for each kind of step."""
