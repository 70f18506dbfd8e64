"""Stowplan beside Karpenter's own consolidation, both executed on a real control plane."""
