"""The placement rules, one in each file."""
