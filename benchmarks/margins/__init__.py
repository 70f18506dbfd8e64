"""What the safe defaults cost beside `--tight`, judged by a referee of their own."""
