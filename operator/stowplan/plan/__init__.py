"""Plans: their steps, their text, and their validation."""
