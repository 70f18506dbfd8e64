"""Runs the operator's own cycle, and models of the default scheduler, against an embedded cluster."""
