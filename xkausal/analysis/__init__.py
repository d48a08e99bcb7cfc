"""What every analysis shares: from a call's names to prepared variables, and from arrays back to labels."""
