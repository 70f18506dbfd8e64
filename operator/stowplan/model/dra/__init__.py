"""Dynamic resource allocation (resource.k8s.io): its objects, their selectors, and what they mean for a pod."""
