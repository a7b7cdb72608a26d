"""What every layer shares: boxes, input checks, text, the budget and the time limit."""
