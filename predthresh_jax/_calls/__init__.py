"""Which arguments, and which result? The public calls, which check their input and label what they return."""
