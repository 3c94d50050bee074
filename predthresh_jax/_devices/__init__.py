"""Where does a program run? Precision, devices, threads, hosts, and what a long run keeps and shows."""
