"""The cluster as the rules see it: which pod is where, and which node would accept which pod."""
