"""An operator's evening: many long titles, skewed demand, and viewers who come and go."""
