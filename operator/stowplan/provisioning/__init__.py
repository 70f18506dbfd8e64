"""Nodes that could be bought, and plans that launch them."""
