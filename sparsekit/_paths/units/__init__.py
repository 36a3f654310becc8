"""From the solver's centred and scaled columns to the caller's, and back."""
