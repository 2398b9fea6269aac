"""What an operator sees: the live dashboard, and `report.html` after each scan."""
