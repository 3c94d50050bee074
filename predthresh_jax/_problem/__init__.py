"""What is given? The cells, their welfare and their sample."""
