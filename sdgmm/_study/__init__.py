"""Studies: several owners, and no party that is trusted with another's data. `roles/party.py` runs one."""
