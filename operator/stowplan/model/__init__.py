"""Kubernetes objects trimmed to what placement needs: their parsing, their selectors, dumps, and indexes."""
