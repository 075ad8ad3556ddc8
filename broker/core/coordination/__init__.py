"""What people do and are told: restrictions, status requests and the audit trail."""
