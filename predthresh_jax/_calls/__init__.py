"""The public calls, which check their input, run the solvers and label what they return."""
