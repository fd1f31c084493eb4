"""Layer 3: the tuned path. Split the forms, project them, and fall back where that fails."""
