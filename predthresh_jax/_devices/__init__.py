"""How programs run: precision, devices, threads, hosts, time limits, checkpoints and progress bars."""
