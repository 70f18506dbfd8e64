"""Proposes MigrationPlans and carries them out, and keeps each service's record of availability."""
