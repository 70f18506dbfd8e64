"""`stowplan simulate`: runs the operator's scheduling code, and models of kube-scheduler, on an in-memory cluster."""
