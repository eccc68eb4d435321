"""What every layer shares: errors, argument checks, tables and portable functions."""
