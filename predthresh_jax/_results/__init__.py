"""The results that the calls return, and the labels that say how far each number can be trusted."""
