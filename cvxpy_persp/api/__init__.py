"""What users call: the solve method, explain, reformulate and frontier; the log and the plots."""
