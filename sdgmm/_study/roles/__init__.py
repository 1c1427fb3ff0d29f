"""What each role says and hears. The mathematics is in the folder above."""
