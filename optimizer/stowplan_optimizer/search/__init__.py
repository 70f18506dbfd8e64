"""Compiled local search: a greedy start, and two ways to improve on it that share one working placement.

`squeeze` decides which hosts to pay for, overloads them, and has `repair` trade copies until all fits again.
`rebuild` takes a few copies out and puts them back, under annealing; it handles every feature of the model.
"""
