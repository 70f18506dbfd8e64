"""Consolidates Alibaba's production cluster with `stowplan plan`, beside two other ways to do it."""
