"""What master and worker both need. Nothing here is public."""

VERSION = "0.3.0"
