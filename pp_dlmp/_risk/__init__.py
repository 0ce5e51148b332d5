"""What forecast errors do to a schedule, and schedules that are safe from them."""
