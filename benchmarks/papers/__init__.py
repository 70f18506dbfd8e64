"""The instances of the five papers: `auto` against the published figures, the papers' own methods and CP-SAT."""
