"""Custom resources and sets of pods, and the optimisation problem that they make."""
