"""What is known of each facility: intake, the current status, search and totals."""
