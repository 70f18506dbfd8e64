"""What is known of the future: each service's demand over the day, and when jobs end and start."""
