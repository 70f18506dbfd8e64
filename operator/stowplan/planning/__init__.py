"""From a snapshot to ordered steps, and the reasons why."""
