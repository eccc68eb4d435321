"""What a fit determines, what would mend it, and what the user should be told."""
