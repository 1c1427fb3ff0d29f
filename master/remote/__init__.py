"""The master as a service, and its client."""
