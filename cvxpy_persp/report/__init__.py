"""What a person reads or looks at: logs, explanations and plots."""
