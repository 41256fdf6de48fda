"""Tables that users bring: reading them, fitting problems to them, replaying rules."""
