"""Questions about a cluster: what if, why, and whether a saved plan still holds."""
