"""What may nature choose? The states as a user describes them, and as the solvers read them."""
