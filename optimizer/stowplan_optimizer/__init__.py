"""Places services on hosts, and proves how close to the best the answer is."""
