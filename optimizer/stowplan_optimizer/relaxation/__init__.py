"""Linear relaxations of an instance, and the bounds that follow from their dual prices. See docs/bounds.md."""
