"""Compiled local search: a greedy start, and two ways to improve on it that share one working placement.

*Overload and repair* chooses which hosts to use, places copies on them even beyond their capacity, and then moves and
swaps copies until all fit. *Ruin and recreate* takes a few copies out and puts them back, under simulated annealing; it
handles every feature of the model.
"""
