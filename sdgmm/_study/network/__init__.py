"""Lines between parties: certificates, dialling, and the relay."""
