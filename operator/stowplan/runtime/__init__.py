"""The running operator: watches, the Lease, the loops and the servers."""
