"""All I/O with servers: the API client, watches, kopf, credentials, the Lease and Prometheus."""
