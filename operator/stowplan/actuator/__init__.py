"""Carries decisions out: the ledger of promises, bindings, and what pods are told."""
