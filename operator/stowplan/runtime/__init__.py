"""The running operator: its informers, leader sessions, scheduling loop and HTTP servers."""
