"""Programs with smooth terms. Presolve never sees them: they are solved as they were read."""
