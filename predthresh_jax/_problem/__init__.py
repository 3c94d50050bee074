"""The statement of a problem: its cells, their welfare and their sample."""
