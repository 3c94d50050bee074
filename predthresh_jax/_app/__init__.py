"""The command, reports and data files. Nothing here calls JAX directly."""
