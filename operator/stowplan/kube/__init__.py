"""All I/O with servers: the API client, informers, kopf, credentials, the Lease and Prometheus."""
