"""One module for each command. They import only click at the top, so that help is quick."""
