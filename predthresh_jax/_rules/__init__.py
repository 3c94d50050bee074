"""Finished treatment rules: how they are applied, explained and stored."""
